#include "weir/daemon/listener.h"

#include "weir/daemon/template_store.h"
#include "weir/transport/socket.h"
#include "weir/wire/framer.h"

#include <stdlib.h>

/* A pause this long in a stream ends its open NetFlow v9 packet. */
#define STREAM_PAUSE ((mono_ms)20)
#define TICK_SECONDS 0.5

enum { TURNED_AWAY_MAX = 64 };

struct listener {
    struct workplace *place;
    const struct scheme *scheme; /* NULL until it is configured */
    struct buffer name;
    struct ingest_settings settings;
    struct ingest *ingest;
    struct receiver *receiver, *spare;
    struct custody custody;
    struct state_path memory; /* the folder of its templates, or empty */
    ev_timer tick;
    uint64_t refused[REFUSAL_COUNT];
    uint64_t kernel_drops, socket_drops; /* the second, of the socket in use */
    uint64_t undecoded;
    mono_ms kernel_drops_at, undecoded_at;
    struct meter flow_meter;
    struct turned_away turned_away[TURNED_AWAY_MAX];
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
    ((struct listener *)owner)->place->now = clock_now();
}

static void on_datagram(void *owner, const struct endpoint *from, struct bytes message)
{
    struct listener *listener = owner;
    ingest_datagram(listener->ingest, from, message, listener->place->now.mono);
}

PRINTF_LIKE(5)
static void exporter_log(struct listener *listener, struct log_limit *limit, enum log_level level,
                         const struct peer *peer, const char *format, ...)
{
    if (!log_allowed(limit, listener->place->now.mono))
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
    session_feed(connection->session, 0, message, connection->listener->place->now.mono);
}

static bool on_partial(void *user, size_t bytes)
{
    struct connection *connection = user;
    if (session_note_partial(connection->session, bytes, connection->listener->place->now.mono))
        return true;
    framer_free(&connection->framer);
    return false;
}

static void on_pause(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    struct connection *connection = CONTAINER_OF(timer, struct connection, pause);
    on_wake(connection->listener);
    framer_flush(&connection->framer, (struct message_sink){feed, connection});
    on_partial(connection, framer_memory(&connection->framer)); /* it has not grown */
}

/* The one that came longest ago makes way. */
static void note_turned_away(struct listener *listener, struct turned_away news, const char *detail)
{
    struct turned_away *place = listener->turned_away;
    for (struct turned_away *each = place; each < listener->turned_away + TURNED_AWAY_MAX; each++) {
        if (each->reason == news.reason && memcmp(&each->address, &news.address, sizeof news.address) == 0) {
            news.count = (place = each)->count;
            break;
        }
        place = each->last_seen < place->last_seen ? each : place;
    }
    *place = news;
    place->count++;
    place->last_seen = listener->place->now.mono;
    place->detail = label_of(detail);
}

static void on_rejected(void *owner, const struct peer *peer, enum reject reason)
{
    note_turned_away(
        owner,
        (struct turned_away){peer->endpoint.address, reject_label(reason), .text = reject_text(reason)}, "");
}

static void on_refused(void *owner, const struct endpoint *from, enum refusal reason, const char *detail)
{
    struct listener *listener = owner;
    listener->refused[reason]++;
    note_turned_away(listener,
                     (struct turned_away){from->address, refusal_label(reason), .text = refusal_text(reason)},
                     detail);
    exporter_log(listener, &listener->refusal_logs[reason], LOG_LEVEL_WARN, &(struct peer){.endpoint = *from},
                 *detail ? "refused, %s (%s)" : "refused, %s%s", refusal_text(reason), detail);
}

static void *on_opened(void *owner, const struct peer *peer)
{
    struct listener *listener = owner;
    struct connection *connection = calloc(1, sizeof *connection);
    if (!connection ||
        !(connection->session = session_open(listener->ingest, peer, listener->place->now.mono))) {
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
        session_reject(connection->session, reason, true, listener->place->now.mono);
    else if (framer_can_flush(&connection->framer))
        timer_restart(listener->place->loop, &connection->pause, STREAM_PAUSE);
    return !reason && on_partial(connection, framer_memory(&connection->framer));
}

/* A tool that pipes a file into DTLS or SCTP puts several messages into one of theirs. */
static void on_message(void *user, uint16_t stream, struct bytes data)
{
    struct connection *connection = user;
    mono_ms now = connection->listener->place->now.mono;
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
                   false, connection->listener->place->now.mono);
}

static void on_closed(void *user, const char *why)
{
    struct connection *connection = user;
    struct listener *listener = connection->listener;
    const struct peer *peer = &connection->session->peer;
    enum reject reason = framer_finish(&connection->framer, (struct message_sink){feed, connection});
    if (reason)
        session_reject(connection->session, reason, true, listener->place->now.mono);
    if (why)
        exporter_log(listener, &listener->loss_log, LOG_LEVEL_WARN, peer, "connection lost, %s", why);
    else
        exporter_log(listener, &listener->connection_log, LOG_LEVEL_INFO, peer, "disconnected");
    ev_timer_stop(listener->place->loop, &connection->pause);
    session_close(connection->session, listener->place->now.mono);
    framer_free(&connection->framer);
    free(connection);
}

static bool has_room(void *owner)
{
    return custody_has_room(listener_custody(owner));
}

static void on_relayed(void *owner, const struct ip_address *exporter, struct postmark postmark,
                       struct bytes message)
{
    struct listener *listener = owner;
    custody_note_message(&listener->custody, listener->place->now.mono);
    ingest_relayed(listener->ingest, exporter, postmark, message, listener->place->now.mono);
}

static void on_jumped(void *owner, bool afresh)
{
    if (afresh)
        custody_restart(listener_custody(owner));
    ingest_restart_sequences(((struct listener *)owner)->ingest);
}

static uint64_t issue_ticket(void *owner, bool urgent)
{
    struct listener *listener = owner;
    return custody_ticket(&listener->custody, urgent, listener->place->now);
}

static uint64_t find_cleared(void *owner)
{
    struct listener *listener = owner;
    return custody_cleared(&listener->custody, listener->place->now);
}

static bool is_forfeited(void *owner)
{
    return listener_custody(owner)->forfeited;
}

struct custody *listener_custody(struct listener *listener)
{
    return &listener->custody;
}

static void check_losses(struct listener *listener)
{
    struct receiver *receiver = listener->receiver;
    mono_ms now = listener->place->now.mono;
    uint64_t undecoded = 0;
    for (enum undecoded reason = 0; reason < UNDECODED_COUNT; reason++)
        undecoded += ingest_counters(listener->ingest)->undecoded[reason];
    listener->undecoded_at = undecoded > listener->undecoded ? now : listener->undecoded_at;
    listener->undecoded = undecoded;

    /* The kernel counts in 32 bits. */
    uint32_t drops = receiver && receiver->kernel_drops
                         ? (uint32_t)(receiver->kernel_drops(receiver) - listener->socket_drops)
                         : 0;
    if (!drops)
        return;
    log_limited(&listener->kernel_log, now, LOG_LEVEL_WARN, listener->settings.name,
                "the kernel dropped %u datagrams, as the socket's buffer was full (net.core.rmem_max)",
                drops);
    listener->socket_drops += drops;
    listener->kernel_drops += drops;
    listener->kernel_drops_at = now;
}

static void on_tick(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    struct listener *listener = CONTAINER_OF(timer, struct listener, tick);
    on_wake(listener);
    ingest_tick(listener->ingest, listener->place->now.mono);
    if (*listener->memory.text)
        template_store_save(listener->memory.text, listener->ingest, &listener->place->writer, false);
    meter_read(&listener->flow_meter, ingest_counters(listener->ingest)->records[KIND_FLOW],
               listener->place->now.mono);
    check_losses(listener);
}

static void discard(void *owner, struct in_template *source, const struct batch *batch, bool derived)
{
    (void)owner, (void)source, (void)batch, (void)derived;
}

struct listener *listener_new(struct workplace *place)
{
    struct listener *listener = calloc(1, sizeof *listener);
    if (!listener ||
        !(listener->ingest = ingest_new(&listener->settings, (struct ingest_sink){.records = discard})))
        out_of_memory();
    listener->place = place;
    custody_init(&listener->custody);
    ingest_watch_rejections(listener->ingest, on_rejected, listener);
    ev_timer_init(&listener->tick, on_tick, TICK_SECONDS, TICK_SECONDS);
    return listener;
}

static struct receiver_settings receiver_settings_of(struct listener *listener, const struct setup *setup,
                                                     const struct listener_config *config, const char *name)
{
    static const struct receiver_events events = {
        on_wake,    on_datagram, on_opened,  on_received, on_message,   on_discarded, on_partial,  on_closed,
        on_refused, has_room,    on_relayed, on_jumped,   issue_ticket, find_cleared, is_forfeited};
    return (struct receiver_settings){
        .name = name,
        .url = &config->url,
        .ipv6_only = config->ipv6_only,
        .proxy_protocol = config->proxy_protocol,
        .steering = {listener->place->index, listener->place->count,
                     config->proxy_protocol && config->url.scheme->id == SCHEME_UDP},
        .allow = config->allow,
        .credentials = setup_credentials(setup, config->tls, &config->url),
        .allow_names = {config->allow_names.items, config->allow_names.count},
        .handshakes_per_source = config->limits.sessions_per_source,
        .handshakes_per_second = config->limits.handshakes_per_second,
        .handshake_timeout = config->handshake_timeout,
        .idle_timeout = config->idle_timeout,
        .sctp = &config->sctp,
        .properties = config->kafka,
        .observes = !listener->custody.router,
        .events = &events,
        .owner = listener,
    };
}

/* SCTP has no way to steer its peers, so the first worker takes them all. */
static bool has_socket_here(const struct listener *listener, const struct scheme *scheme)
{
    return !listener->place->index || !(scheme->traits & SCHEME_SCTP);
}

static void set_name(struct listener *listener, const struct listener_config *config)
{
    buffer_clear(&listener->name);
    buffer_printf(&listener->name, "listener %s", config->named.name);
    listener->settings.name = buffer_text(&listener->name);
}

bool listener_bind(struct listener *listener, const struct setup *setup, const struct listener_config *config,
                   struct problem *problem)
{
    if (!listener->scheme)
        set_name(listener, config);
    struct receiver_settings settings =
        receiver_settings_of(listener, setup, config, listener->settings.name);
    return !has_socket_here(listener, config->url.scheme) ||
           (listener->spare = receiver_open(listener->place->loop, &settings, problem));
}

void listener_give_up(struct listener *listener)
{
    if (listener->spare)
        listener->spare->close(listener->spare);
    listener->spare = NULL;
}

void listener_unbind(struct listener *listener)
{
    on_wake(listener);
    check_losses(listener);
    if (listener->receiver)
        listener->receiver->close(listener->receiver);
    listener->receiver = NULL;
    listener->socket_drops = 0;
}

bool listener_is_bound(const struct listener *listener)
{
    return listener->receiver || !has_socket_here(listener, listener->scheme);
}

void listener_switch(struct listener *listener)
{
    listener_unbind(listener);
    listener->receiver = listener->spare;
    listener->spare = NULL;
}

static void end_sessions(struct listener *listener)
{
    if (*listener->memory.text) {
        ingest_note_sequences(listener->ingest);
        template_store_save(listener->memory.text, listener->ingest, &listener->place->writer, true);
    }
    *listener->memory.text = 0;
    listener->settings.remembers = false;
    ingest_finish(listener->ingest);
    for (struct memory_change ended; ingest_next_change(listener->ingest, &ended, &(struct buffer){0});)
        continue; /* their files are for the next start */
}

static void choose_memory(struct listener *listener, const struct listener_config *config)
{
    const struct workplace *place = listener->place;
    if (!place->state || config->url.scheme->id != SCHEME_UDP)
        return;
    struct state_path folder = state_dir_path(place->state, "templates", config->named.name);
    listener->settings.remembers = true;
    if (!*listener->memory.text)
        template_store_load(folder.text, listener->ingest, place, listener->settings.name);
    else if (strcmp(folder.text, listener->memory.text) != 0)
        ingest_note_all(listener->ingest);
    listener->memory = folder;
}

void listener_configure(struct listener *listener, const struct setup *setup,
                        const struct listener_config *config, struct ingest_sink sink)
{
    if (listener->scheme != config->url.scheme)
        end_sessions(listener);
    listener->scheme = config->url.scheme;
    bool topic = url_is(&config->url, SCHEME_TOPIC);
    listener->settings = (struct ingest_settings){
        .reliable = url_is(&config->url, SCHEME_RELIABLE) && !topic,
        .relayed = topic,
        .ignore_source_port = config->ignore_source_port,
        .keeps_options = sink.take_over || topic,
        .template_lifetime = config->template_lifetime,
        .hold = config->hold,
        .sessions =
            (config->limits.sessions - 1) / (url_is(&config->url, SCHEME_SCTP) ? 1 : listener->place->count) +
            1,
        .sessions_per_source = config->limits.sessions_per_source,
        .templates = config->limits.templates,
    };
    set_name(listener, config);
    struct receiver_settings settings =
        receiver_settings_of(listener, setup, config, listener->settings.name);
    if (listener->receiver)
        receiver_update(listener->receiver, &settings);
    ingest_redirect(listener->ingest, &listener->settings, sink);
    choose_memory(listener, config);
    ev_timer_start(listener->place->loop, &listener->tick);
}

bool listener_catch_up(struct listener *listener)
{
    return (listener->receiver && receiver_review(listener->receiver)) || ingest_hand_over(listener->ingest);
}

void listener_stop(struct listener *listener)
{
    listener_give_up(listener);
    if (listener->receiver && listener->receiver->halt)
        listener->receiver->halt(listener->receiver);
    else
        listener_unbind(listener);
    ev_timer_stop(listener->place->loop, &listener->tick);
    end_sessions(listener);
}

void listener_free(struct listener *listener)
{
    if (!listener)
        return;
    listener_stop(listener);
    listener_unbind(listener);
    custody_free(&listener->custody);
    ingest_free(listener->ingest);
    buffer_free(&listener->name);
    free(listener);
}

void listener_add_status(struct listener *listener, struct listener_status *status)
{
    check_losses(listener);
    counters_add(&status->counters.ingest, ingest_counters(listener->ingest), sizeof status->counters.ingest);
    counters_add(status->counters.refused, listener->refused, sizeof listener->refused);
    status->counters.kernel_drops += listener->kernel_drops;
    if (listener->receiver && listener->receiver->report)
        listener->receiver->report(listener->receiver, &status->topic);
    status->rate += listener->flow_meter.rate;
    status->unbound |= !listener_is_bound(listener);
    status->kernel_drops_at = mono_max(status->kernel_drops_at, listener->kernel_drops_at);
    status->undecoded_at = mono_max(status->undecoded_at, listener->undecoded_at);
    for (size_t i = 0; i < TURNED_AWAY_MAX && listener->turned_away[i].count; i++)
        buffer_put(&status->turned_away, &listener->turned_away[i], sizeof(struct turned_away));
}

const struct list *listener_sessions(const struct listener *listener)
{
    return ingest_sessions(listener->ingest);
}

bool listeners_share_socket(const struct listener_config *a, const struct listener_config *b)
{
    return url_equal(&a->url, &b->url) && a->proxy_protocol == b->proxy_protocol &&
           (a->ipv6_only == b->ipv6_only || !strchr(a->url.host, ':')) &&
           memcmp(&a->sctp, &b->sctp, sizeof a->sctp) == 0 &&
           strcmp(listener_group(a), listener_group(b)) == 0;
}
