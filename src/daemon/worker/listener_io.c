#include "daemon/worker/listener_io.h"

#include "weir/transport/net/socket.h"
#include "weir/wire/protocol/framer.h"

#include <stdlib.h>

/* A pause this long in a stream ends its open NetFlow v9 packet. */
#define STREAM_PAUSE ((mono_ms)20)

struct connection {
    struct reception *reception;
    struct session *session;
    struct framer framer;
    ev_timer pause;
};

static void on_wake(void *owner)
{
    ((struct reception *)owner)->place->now = clock_now();
}

static void on_datagram(void *owner, const struct endpoint *from, struct bytes message)
{
    struct reception *reception = owner;
    ingest_datagram(reception->ingest, from, message, reception->place->now.mono);
}

PRINTF_LIKE(5)
static void exporter_log(struct reception *reception, struct log_limit *limit, enum log_level level,
                         const struct peer *peer, const char *format, ...)
{
    if (!log_allowed(limit, reception->place->now.mono))
        return;
    struct buffer who = {0};
    peer_describe(&who, reception->name, peer);
    va_list arguments;
    va_start(arguments, format);
    log_about(limit, level, buffer_text(&who), format, arguments);
    va_end(arguments);
    buffer_free(&who);
}

static void feed(void *owner, struct bytes message)
{
    struct connection *connection = owner;
    session_feed(connection->session, 0, message, connection->reception->place->now.mono);
}

static bool on_partial(void *user, size_t bytes)
{
    struct connection *connection = user;
    if (session_note_partial(connection->session, bytes, connection->reception->place->now.mono))
        return true;
    framer_free(&connection->framer);
    return false;
}

static void on_pause(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    struct connection *connection = CONTAINER_OF(timer, struct connection, pause);
    on_wake(connection->reception);
    framer_flush(&connection->framer, (struct message_sink){feed, connection});
    on_partial(connection, framer_memory(&connection->framer)); /* it has not grown */
}

/* The one that came longest ago makes way. */
static void note_turned_away(struct reception *reception, struct turned_away news, const char *detail)
{
    struct turned_away *place = reception->turned_away;
    for (struct turned_away *each = place; each < reception->turned_away + TURNED_AWAY_MAX; each++) {
        if (each->reason == news.reason && memcmp(&each->address, &news.address, sizeof news.address) == 0) {
            news.count = (place = each)->count;
            break;
        }
        place = each->last_seen < place->last_seen ? each : place;
    }
    *place = news;
    place->count++;
    place->last_seen = reception->place->now.mono;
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
    struct reception *reception = owner;
    reception->refused[reason]++;
    note_turned_away(reception,
                     (struct turned_away){from->address, refusal_label(reason), .text = refusal_text(reason)},
                     detail);
    exporter_log(reception, &reception->refusal_logs[reason], LOG_LEVEL_WARN,
                 &(struct peer){.endpoint = *from}, *detail ? "refused, %s (%s)" : "refused, %s%s",
                 refusal_text(reason), detail);
}

static void *on_opened(void *owner, const struct peer *peer)
{
    struct reception *reception = owner;
    struct connection *connection = calloc(1, sizeof *connection);
    if (!connection ||
        !(connection->session = session_open(reception->ingest, peer, reception->place->now.mono))) {
        free(connection);
        on_refused(reception, &peer->endpoint, REFUSAL_SESSION_LIMIT,
                   peer->names.len ? (const char *)peer->names.data : "");
        return NULL;
    }
    connection->reception = reception;
    ev_init(&connection->pause, on_pause);
    exporter_log(reception, &reception->connection_log, LOG_LEVEL_INFO, peer, "connected");
    return connection;
}

static bool on_received(void *user, struct bytes data)
{
    struct connection *connection = user;
    struct reception *reception = connection->reception;
    enum reject reason = framer_feed(&connection->framer, data, (struct message_sink){feed, connection});
    if (reason)
        session_reject(connection->session, reason, true, reception->place->now.mono);
    else if (framer_can_flush(&connection->framer))
        timer_restart(reception->place->loop, &connection->pause, STREAM_PAUSE);
    return !reason && on_partial(connection, framer_memory(&connection->framer));
}

/* A tool that pipes a file into DTLS or SCTP puts several messages into one of theirs. */
static void on_message(void *user, uint16_t stream, struct bytes data)
{
    struct connection *connection = user;
    struct bundle bundle = bundle_of(data);
    while (bundle.rest.len)
        session_feed(connection->session, stream, bundle_take(&bundle),
                     connection->reception->place->now.mono);
}

static void on_discarded(void *user, enum discard reason)
{
    struct connection *connection = user;
    session_reject(connection->session, reason == DISCARD_TOO_LONG ? REJECT_TOO_LONG : REJECT_BAD_RECORD,
                   false, connection->reception->place->now.mono);
}

static void on_closed(void *user, const char *why)
{
    struct connection *connection = user;
    struct reception *reception = connection->reception;
    const struct peer *peer = &connection->session->peer;
    enum reject reason = framer_finish(&connection->framer, (struct message_sink){feed, connection});
    if (reason)
        session_reject(connection->session, reason, true, reception->place->now.mono);
    if (why)
        exporter_log(reception, &reception->loss_log, LOG_LEVEL_WARN, peer, "connection lost, %s", why);
    else
        exporter_log(reception, &reception->connection_log, LOG_LEVEL_INFO, peer, "disconnected");
    ev_timer_stop(reception->place->loop, &connection->pause);
    session_close(connection->session, reception->place->now.mono);
    framer_free(&connection->framer);
    free(connection);
}

static bool has_room(void *owner)
{
    return custody_has_room(&((struct reception *)owner)->custody);
}

static void on_relayed(void *owner, const struct ip_address *exporter, struct postmark postmark,
                       struct bytes message)
{
    struct reception *reception = owner;
    custody_note_message(&reception->custody, reception->place->now.mono);
    ingest_relayed(reception->ingest, exporter, postmark, message, reception->place->now.mono);
}

static void on_jumped(void *owner, bool afresh)
{
    if (afresh)
        custody_restart(&((struct reception *)owner)->custody);
    ingest_restart_sequences(((struct reception *)owner)->ingest);
}

static uint64_t issue_ticket(void *owner, bool urgent)
{
    struct reception *reception = owner;
    return custody_ticket(&reception->custody, urgent, reception->place->now);
}

static uint64_t find_cleared(void *owner)
{
    struct reception *reception = owner;
    return custody_cleared(&reception->custody, reception->place->now);
}

static bool is_forfeited(void *owner)
{
    return ((struct reception *)owner)->custody.forfeited;
}

const struct receiver_events reception_events = {
    on_wake,    on_datagram, on_opened,  on_received, on_message,   on_discarded, on_partial,  on_closed,
    on_refused, has_room,    on_relayed, on_jumped,   issue_ticket, find_cleared, is_forfeited};

void reception_init(struct reception *reception, struct workplace *place, struct ingest *ingest)
{
    *reception = (struct reception){.place = place, .ingest = ingest};
    custody_init(&reception->custody);
    ingest_watch_rejections(ingest, on_rejected, reception);
}

void reception_free(struct reception *reception)
{
    custody_free(&reception->custody);
    ingest_free(reception->ingest);
}

void reception_add_status(const struct reception *reception, struct listener_status *status)
{
    counters_add(&status->counters.ingest, ingest_counters(reception->ingest),
                 sizeof status->counters.ingest);
    counters_add(status->counters.refused, reception->refused, sizeof reception->refused);
    for (size_t i = 0; i < TURNED_AWAY_MAX && reception->turned_away[i].count; i++)
        buffer_put(&status->turned_away, &reception->turned_away[i], sizeof(struct turned_away));
}
