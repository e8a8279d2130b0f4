/* Applies a listener's settings to the messages of a capture, and passes them to an ingest. */
#include "cli/commands/try_listener.h"

#include "weir/route/settings.h"
#include "weir/transport/name_list.h"
#include "weir/transport/net/proxy_header.h"

static bool has_proxy_header(struct bytes datagram)
{
    return datagram.len >= PROXY_FIXED_LEN && proxy_header_length(datagram);
}

/* The name is the operator's own choice and not part of the input, so the routes are tried with it anyway. */
static void check_name(const struct listener_config *config, const char *name)
{
    const struct name_list allowed = {config->allow_names.items, config->allow_names.count};
    if (name && listener_sees_names(config) && !name_list_allows(&allowed, name))
        log_warn(
            "listener %s would refuse the name %s (allow_names); the records are shown as if it were allowed",
            config->named.name, name);
}

/* An IPFIX file is one reliable session, whatever the listener's transport is (RFC 5655 7.1). */
void try_listener_open(struct try_listener *listener, struct capture *capture, const char *path,
                       struct ingest_sink sink)
{
    struct ingest_settings *settings = &listener->settings;
    const char *name = listener->exporter_name;
    listener->reads_file = capture_is_one_session(capture);
    *settings = ingest_settings_of_listener(listener->config, 1);
    settings->name = path;
    check_name(listener->config, name);
    if (name)
        settings->names = (struct bytes){(const uint8_t *)name, strlen(name) + 1};
    if (listener->reads_file) {
        settings->reliable = true;
        settings->from_broker = false;
    }
    if (listener->config->proxy_protocol)
        capture_accept_also(capture, has_proxy_header);
    if (!(listener->ingest = ingest_new(settings, sink)))
        out_of_memory();
}

/* Returns the time for the ingest. It stands still in an IPFIX file, because export times come from many
 * clocks. In a capture it is ahead of every packet's time, because the ingest takes equal clocks to mean that
 * the wall clock is unknown. */
static mono_ms ingest_time(const struct try_listener *listener, mono_ms now)
{
    return listener->reads_file ? 1 : now + 1;
}

void try_listener_tick(struct try_listener *listener, mono_ms now)
{
    ingest_tick(listener->ingest, ingest_time(listener, now));
}

/* Counts a refusal, explains the first of each kind, and returns false. */
static bool refuse(struct try_listener *listener, const struct endpoint *from, enum refusal reason)
{
    if (listener->refused[reason]++)
        return false;
    struct buffer who = {0};
    peer_describe(&who, listener->settings.name, &(struct peer){*from, listener->settings.names});
    log_warn("%s: refused, %s; --exporter tries the input as if from another exporter", buffer_text(&who),
             refusal_text(reason));
    buffer_free(&who);
    return false;
}

static bool passes_allow(struct try_listener *listener, const struct endpoint *from)
{
    const struct address_set *allow = listener->config->allow;
    return !allow || !from->address.len || address_set_has(allow, ip_bytes(&from->address)) ||
           refuse(listener, from, REFUSAL_ADDRESS);
}

/* Removes the PROXY header, and makes its exporter the source. Only a UDP listener needs a header on each
 * message. Where none is needed, a bare message stands for one that has already passed the proxy, so `allow`
 * has no proxy to test. */
static bool passes_proxy(struct try_listener *listener, struct captured *captured)
{
    bool needs_header =
        !listener->reads_file && !listener->exporter.len && !url_is(&listener->config->url, SCHEME_STREAM);
    if (!needs_header && !has_proxy_header(captured->message))
        return true;
    if (!passes_allow(listener, &captured->source))
        return false;
    if (!proxy_header_remove(&captured->message, &captured->source))
        return refuse(listener, &captured->source, REFUSAL_PROXY_HEADER);
    return captured->message.len > 0;
}

void try_listener_receive(struct try_listener *listener, struct captured captured, mono_ms now)
{
    bool has_proxy = listener->config->proxy_protocol;
    struct endpoint *from = &captured.source;
    if (has_proxy && !passes_proxy(listener, &captured))
        return;
    from->address = listener->exporter.len ? listener->exporter : from->address;
    if (!has_proxy && !passes_allow(listener, from))
        return;
    now = ingest_time(listener, now);
    if (!listener->reads_file)
        ingest_set_clock(listener->ingest, (struct instant){.mono = now, .wall_ms = captured.time});
    if (listener->settings.from_broker)
        ingest_broker_message(listener->ingest, &from->address, (struct message_meta){0}, captured.message,
                              now);
    else
        ingest_datagram(listener->ingest, from, captured.message, now);
}

struct listener_counters try_listener_counters(const struct try_listener *listener)
{
    struct listener_counters counters = {.ingest = *ingest_counters(listener->ingest)};
    memcpy(counters.refused, listener->refused, sizeof counters.refused);
    return counters;
}
