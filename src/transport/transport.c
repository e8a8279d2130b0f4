#include "weir/transport/transport.h"

#include "transport/tls/admission.h"
#include "weir/transport/kafka/kafka.h"
#include "weir/transport/net/socket.h"

#include <stdarg.h>
#include <stdio.h>

static const struct {
    listen_fn *listen;
    link_fn *link;
    recheck_fn *recheck;
} transports[] = {
    [SCHEME_UDP] = {udp_listen, udp_link, NULL},
    [SCHEME_TCP] = {stream_listen, stream_link, NULL},
    [SCHEME_TLS] = {stream_listen, stream_link, stream_link_recheck},
    [SCHEME_DTLS] = {dtls_listen, dtls_link, dtls_link_recheck},
    [SCHEME_PLAIN_SCTP] = {sctp_listen, sctp_link, NULL},
    [SCHEME_DTLS_SCTP] = {sctp_listen, sctp_link, sctp_link_recheck},
    [SCHEME_SCTP_UDP] = {sctp_listen, sctp_link, NULL},
    [SCHEME_FILE] = {NULL, file_link, NULL},
#if WEIR_KAFKA
    [SCHEME_KAFKA] = {kafka_listen, kafka_link, kafka_link_recheck},
#endif
};

static const struct {
    const char *label, *text;
} refusals[] = {
#define X(name, label, text) {label, text},
    REFUSAL_REASONS(X)
#undef X
};

const char *refusal_label(enum refusal reason)
{
    return refusals[reason].label;
}

const char *refusal_text(enum refusal reason)
{
    return refusals[reason].text;
}

struct receiver *receiver_open(struct ev_loop *loop, const struct receiver_settings *settings,
                               struct problem *problem)
{
    struct receiver *receiver = transports[settings->url->scheme->id].listen(loop, settings, problem);
    if (!receiver)
        problem_prefix(problem, "%s: cannot listen on %s: ", settings->name, settings->url->text);
    return receiver;
}

struct link *link_new(struct ev_loop *loop, const struct link_settings *settings)
{
    return transports[settings->url->scheme->id].link(loop, settings);
}

void link_recheck(struct link *link, const struct link_settings *settings)
{
    transports[settings->url->scheme->id].recheck(link, settings->credentials);
}

void transports_finish(struct ev_loop *loop)
{
    sctp_finish(loop);
    kafka_finish();
}

void receiver_update(struct receiver *receiver, const struct receiver_settings *settings)
{
    uint64_t revision = receiver->settings->revision;
    *receiver->settings = *settings;
    receiver->settings->revision = revision + 1;
}

bool receiver_recheck(struct receiver *receiver)
{
    return receiver->admission && admission_recheck(receiver->admission);
}

bool receiver_admits(const struct receiver_settings *settings, const struct endpoint *from)
{
    if (!settings->allow || address_set_has(settings->allow, ip_bytes(&from->address)))
        return true;
    settings->events->refused(settings->owner, from, REFUSAL_ADDRESS, "");
    return false;
}

void link_break(struct link *link, const char *format, ...)
{
    if (link->broken)
        return;
    link->broken = true;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(link->why.text, sizeof link->why.text, format, arguments);
    va_end(arguments);
}
