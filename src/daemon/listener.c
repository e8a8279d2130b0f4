#include "weir/daemon/listener.h"

#include "weir/daemon/template_store.h"
#include "weir/daemon/totals.h"
#include "weir/transport/socket.h"
#include "weir/wire/framer.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

/* A pause this long in a stream ends its open NetFlow v9 packet. */
#define STREAM_PAUSE ((mono_ms)20)
#define TICK_SECONDS 0.5

struct listener {
    struct ev_loop *loop;
    const struct listener_config *config;
    struct instant *now;
    struct buffer name;
    struct ingest_settings settings;
    struct ingest *ingest;
    struct receiver *receiver;
    const char *memory; /* the folder of its templates, or NULL */
    struct state_writer *writer;
    ev_timer tick;
    uint64_t refused[REFUSAL_COUNT];
    uint64_t kernel_drops;
    struct log_limit refusal_logs[REFUSAL_COUNT], connection_log, loss_log, kernel_log;
};

struct connection {
    struct listener *listener;
    struct session *session;
    struct framer framer;
    ev_timer pause;
};

static void on_wake(void *owner)
{
    *((struct listener *)owner)->now = clock_now();
}

static void on_datagram(void *owner, const struct endpoint *from, struct bytes message)
{
    struct listener *listener = owner;
    ingest_datagram(listener->ingest, from, message, listener->now->mono);
}

PRINTF_LIKE(5)
static void exporter_log(struct listener *listener, struct log_limit *limit, enum log_level level,
                         const struct peer *peer, const char *format, ...)
{
    if (!log_allowed(limit, listener->now->mono))
        return;
    struct buffer who = {0};
    peer_describe(&who, listener->settings.name, peer);
    va_list arguments;
    va_start(arguments, format);
    log_about(limit, level, buffer_text(&who), format, arguments);
    va_end(arguments);
    buffer_free(&who);
}

static void feed(void *owner, struct bytes message)
{
    struct connection *connection = owner;
    session_feed(connection->session, 0, message, connection->listener->now->mono);
}

static void on_pause(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    struct connection *connection = CONTAINER_OF(timer, struct connection, pause);
    on_wake(connection->listener);
    framer_flush(&connection->framer, (struct message_sink){feed, connection});
}

static void on_refused(void *owner, const struct endpoint *from, enum refusal reason, const char *detail)
{
    struct listener *listener = owner;
    listener->refused[reason]++;
    exporter_log(listener, &listener->refusal_logs[reason], LOG_LEVEL_WARN, &(struct peer){.endpoint = *from},
                 *detail ? "refused, %s (%s)" : "refused, %s%s", refusal_text(reason), detail);
}

static void *on_opened(void *owner, const struct peer *peer)
{
    struct listener *listener = owner;
    struct connection *connection = calloc(1, sizeof *connection);
    if (!connection || !(connection->session = session_open(listener->ingest, peer, listener->now->mono))) {
        free(connection);
        on_refused(listener, &peer->endpoint, REFUSAL_SESSION_LIMIT,
                   peer->names.len ? (const char *)peer->names.data : "");
        return NULL;
    }
    connection->listener = listener;
    ev_init(&connection->pause, on_pause);
    exporter_log(listener, &listener->connection_log, LOG_LEVEL_INFO, peer, "connected");
    return connection;
}

static bool on_received(void *user, struct bytes data)
{
    struct connection *connection = user;
    struct listener *listener = connection->listener;
    enum reject reason = framer_feed(&connection->framer, data, (struct message_sink){feed, connection});
    if (reason)
        session_reject(connection->session, reason, true, listener->now->mono);
    else if (framer_can_flush(&connection->framer))
        timer_restart(listener->loop, &connection->pause, STREAM_PAUSE);
    return !reason;
}

/* A tool that pipes a file into DTLS or SCTP puts several messages into one of theirs. */
static void on_message(void *user, uint16_t stream, struct bytes data)
{
    struct connection *connection = user;
    mono_ms now = connection->listener->now->mono;
    bool split = message_is_whole_ipfix(data);
    for (size_t length; data.len; data = bytes_skip(data, length)) {
        length = split ? load_u16(data.data + 2) : data.len;
        session_feed(connection->session, stream, (struct bytes){data.data, length}, now);
    }
}

static void on_discarded(void *user, enum discard reason)
{
    struct connection *connection = user;
    session_reject(connection->session, reason == DISCARD_TOO_LONG ? REJECT_TOO_LONG : REJECT_BAD_RECORD,
                   false, connection->listener->now->mono);
}

static void on_closed(void *user, const char *why)
{
    struct connection *connection = user;
    struct listener *listener = connection->listener;
    const struct peer *peer = &connection->session->peer;
    enum reject reason = framer_finish(&connection->framer, (struct message_sink){feed, connection});
    if (reason)
        session_reject(connection->session, reason, true, listener->now->mono);
    if (why)
        exporter_log(listener, &listener->loss_log, LOG_LEVEL_WARN, peer, "connection lost, %s", why);
    else
        exporter_log(listener, &listener->connection_log, LOG_LEVEL_INFO, peer, "disconnected");
    ev_timer_stop(listener->loop, &connection->pause);
    session_close(connection->session, listener->now->mono);
    framer_free(&connection->framer);
    free(connection);
}

static void check_kernel_drops(struct listener *listener)
{
    struct receiver *receiver = listener->receiver;
    uint64_t drops = receiver->kernel_drops ? receiver->kernel_drops(receiver) : 0;
    if (drops > listener->kernel_drops)
        log_limited(&listener->kernel_log, listener->now->mono, LOG_LEVEL_WARN, listener->settings.name,
                    "the kernel dropped %" PRIu64
                    " datagrams, as the socket's buffer was full (net.core.rmem_max)",
                    drops - listener->kernel_drops);
    listener->kernel_drops = drops;
}

static void on_tick(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    struct listener *listener = CONTAINER_OF(timer, struct listener, tick);
    on_wake(listener);
    ingest_tick(listener->ingest, listener->now->mono);
    if (listener->memory)
        template_store_save(listener->memory, listener->ingest, listener->writer, false);
    check_kernel_drops(listener);
}

static struct receiver *open_receiver(struct listener *listener, const struct keyring *keyring,
                                      struct problem *problem)
{
    static const struct receiver_events events = {on_wake,    on_datagram,  on_opened, on_received,
                                                  on_message, on_discarded, on_closed, on_refused};
    const struct listener_config *config = listener->config;
    const struct receiver_settings settings = {
        .name = listener->settings.name,
        .url = &config->url,
        .ipv6_only = config->ipv6_only,
        .proxy_protocol = config->proxy_protocol,
        .allow = config->allow,
        .credentials = keyring_get(keyring, config->tls, &config->url),
        .allow_names = {config->allow_names.items, config->allow_names.count},
        .handshakes_per_source = config->limits.sessions_per_source,
        .handshakes_per_second = config->limits.handshakes_per_second,
        .handshake_timeout = config->handshake_timeout,
        .idle_timeout = config->idle_timeout,
        .sctp = &config->sctp,
        .events = &events,
        .owner = listener,
    };
    return receiver_open(listener->loop, &settings, problem);
}

struct listener *listener_open(struct ev_loop *loop, const struct listener_config *config,
                               const struct keyring *keyring, struct ingest_sink sink, struct instant *now,
                               struct problem *problem)
{
    struct listener *listener = malloc(sizeof *listener);
    if (!listener)
        out_of_memory();
    *listener = (struct listener){.loop = loop, .config = config, .now = now};
    buffer_printf(&listener->name, "listener %s", config->named.name);
    listener->settings = (struct ingest_settings){
        .name = buffer_text(&listener->name),
        .reliable = url_is(&config->url, SCHEME_RELIABLE),
        .ignore_source_port = config->ignore_source_port,
        .template_lifetime = config->template_lifetime,
        .hold = config->hold,
        .sessions = config->limits.sessions,
        .sessions_per_source = config->limits.sessions_per_source,
        .templates = config->limits.templates,
    };
    if (!(listener->ingest = ingest_new(&listener->settings, sink)))
        out_of_memory();
    if (!(listener->receiver = open_receiver(listener, keyring, problem))) {
        listener_free(listener);
        return NULL;
    }
    ev_timer_init(&listener->tick, on_tick, TICK_SECONDS, TICK_SECONDS);
    ev_timer_start(loop, &listener->tick);
    return listener;
}

bool listener_remember(struct listener *listener, struct state_dir *state, struct state_writer *writer,
                       struct problem *problem)
{
    if (listener->config->url.scheme->id != SCHEME_UDP)
        return true;
    listener->memory = state_dir_path(state, "templates", listener->config->named.name, NULL);
    listener->writer = writer;
    listener->settings.remembers = true;
    return template_store_load(listener->memory, listener->ingest, listener->settings.name, problem);
}

void listener_stop(struct listener *listener)
{
    if (!listener->receiver)
        return;
    on_wake(listener);
    check_kernel_drops(listener);
    ev_timer_stop(listener->loop, &listener->tick);
    listener->receiver->close(listener->receiver);
    listener->receiver = NULL;
    if (listener->memory) {
        ingest_note_sequences(listener->ingest);
        template_store_save(listener->memory, listener->ingest, listener->writer, true);
    }
    ingest_finish(listener->ingest);
}

void listener_free(struct listener *listener)
{
    if (!listener)
        return;
    listener_stop(listener);
    ingest_free(listener->ingest);
    buffer_free(&listener->name);
    free(listener);
}

void listener_describe_totals(const struct listener *listener, struct buffer *out)
{
    ingest_describe_totals(listener->ingest, out);
    struct tally refused = tally_start(out, "refused peers");
    for (enum refusal reason = 0; reason < REFUSAL_COUNT; reason++)
        tally_add(&refused, refusal_label(reason), listener->refused[reason]);
    tally_end(&refused);
    tally_one(out, "datagrams dropped by the kernel", listener->kernel_drops);
}
