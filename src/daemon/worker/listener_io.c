/* Passes what a receiver reports to the ingest and to the commit tracker. This is where a message enters
 * weir's core. */
#include "daemon/worker/listener_io.h"

#include "weir/transport/net/socket.h"
#include "weir/wire/protocol/framer.h"

#include <stdlib.h>

/* A NetFlow v9 packet does not state its length. In a stream, a pause of this length ends the packet that is
 * being read. */
#define STREAM_PAUSE ((mono_ms)20)

/* The state of one connected exporter. The receiver passes it back as `user`. */
struct connection {
    struct listener_io *io;
    struct session *session;
    struct framer framer;
    ev_timer pause; /* see STREAM_PAUSE */
};

static void on_wake(void *owner)
{
    struct listener_io *io = owner;
    io->env->now = clock_now();
    ingest_set_clock(io->ingest, io->env->now);
}

static void on_datagram(void *owner, const struct endpoint *from, struct bytes message)
{
    struct listener_io *io = owner;
    ingest_datagram(io->ingest, from, message, io->env->now.mono);
}

/* Logs a line that names the listener and the peer, if `limit` allows it. */
PRINTF_LIKE(5)
static void exporter_log(struct listener_io *io, struct log_limit *limit, enum log_level level,
                         const struct peer *peer, const char *format, ...)
{
    if (!log_allowed(limit, io->env->now.mono))
        return;
    struct buffer who = {0};
    peer_describe(&who, io->name, peer);
    va_list arguments;
    va_start(arguments, format);
    log_about(limit, level, buffer_text(&who), format, arguments);
    va_end(arguments);
    buffer_free(&who);
}

static void on_framed_message(void *owner, struct bytes message)
{
    struct connection *connection = owner;
    session_receive(connection->session, 0, message, connection->io->env->now.mono);
}

/* Charges the memory of unfinished messages to the session. Returns false, which closes the connection, if
 * the exporter is over its limit. */
static bool on_partial(void *user, size_t bytes)
{
    struct connection *connection = user;
    if (session_note_partial(connection->session, bytes, connection->io->env->now.mono))
        return true;
    framer_free(&connection->framer);
    return false;
}

static void on_pause(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    struct connection *connection = CONTAINER_OF(timer, struct connection, pause);
    on_wake(connection->io);
    framer_flush(&connection->framer, (struct message_sink){on_framed_message, connection});
    on_partial(connection, framer_memory(&connection->framer)); /* cannot fail: the memory has not grown */
}

/* Counts a refusal in the entry for its address and reason. If there is none, it replaces the entry that was
 * seen longest ago. */
static void note_refused_peer(struct listener_io *io, struct refused_peer refused, const char *detail)
{
    struct refused_peer *slot = io->refused_peers;
    for (struct refused_peer *each = slot; each < io->refused_peers + REFUSED_PEERS_MAX; each++) {
        if (each->reason == refused.reason &&
            memcmp(&each->address, &refused.address, sizeof refused.address) == 0) {
            refused.count = (slot = each)->count;
            break;
        }
        slot = each->last_seen < slot->last_seen ? each : slot;
    }
    *slot = refused;
    slot->count++;
    slot->last_seen = io->env->now.mono;
    slot->detail = label_of(detail);
}

static void on_rejected(void *owner, const struct peer *peer, enum reject reason)
{
    note_refused_peer(
        owner,
        (struct refused_peer){peer->endpoint.address, reject_label(reason), .text = reject_text(reason)}, "");
}

static void on_refused(void *owner, const struct endpoint *from, enum refusal reason, const char *detail)
{
    struct listener_io *io = owner;
    io->refused[reason]++;
    note_refused_peer(
        io, (struct refused_peer){from->address, refusal_label(reason), .text = refusal_text(reason)},
        detail);
    exporter_log(io, &io->refusal_logs[reason], LOG_LEVEL_WARN, &(struct peer){.endpoint = *from},
                 *detail ? "refused, %s (%s)" : "refused, %s%s", refusal_text(reason), detail);
}

static void *on_opened(void *owner, const struct peer *peer)
{
    struct listener_io *io = owner;
    struct connection *connection = calloc(1, sizeof *connection);
    if (!connection || !(connection->session = session_open(io->ingest, peer, io->env->now.mono))) {
        free(connection);
        on_refused(io, &peer->endpoint, REFUSAL_SESSION_LIMIT,
                   peer->names.len ? (const char *)peer->names.data : "");
        return NULL;
    }
    connection->io = io;
    ev_init(&connection->pause, on_pause);
    exporter_log(io, &io->connection_log, LOG_LEVEL_INFO, peer, "connected");
    return connection;
}

/* Takes bytes of a stream. After a framing error the next message cannot be found, so the connection is
 * closed. */
static bool on_received(void *user, struct bytes data)
{
    struct connection *connection = user;
    struct listener_io *io = connection->io;
    enum reject reason =
        framer_push(&connection->framer, data, (struct message_sink){on_framed_message, connection});
    if (reason)
        session_reject(connection->session, reason, true, io->env->now.mono);
    else if (framer_can_flush(&connection->framer))
        timer_restart(io->env->loop, &connection->pause, STREAM_PAUSE);
    return !reason && on_partial(connection, framer_memory(&connection->framer));
}

/* Takes one DTLS or SCTP message. That may hold several IPFIX messages, for example if a tool pipes a file
 * into the connection. */
static void on_message(void *user, uint16_t stream, struct bytes data)
{
    struct connection *connection = user;
    struct message_iterator iterator = message_iterator_of(data);
    while (iterator.rest.len)
        session_receive(connection->session, stream, message_iterator_next(&iterator),
                        connection->io->env->now.mono);
}

static void on_discarded(void *user, enum discard reason)
{
    struct connection *connection = user;
    session_reject(connection->session, reason == DISCARD_TOO_LONG ? REJECT_TOO_LONG : REJECT_BAD_RECORD,
                   false, connection->io->env->now.mono);
}

static void on_closed(void *user, const char *why)
{
    struct connection *connection = user;
    struct listener_io *io = connection->io;
    const struct peer *peer = &connection->session->peer;
    enum reject reason =
        framer_finish(&connection->framer, (struct message_sink){on_framed_message, connection});
    if (reason)
        session_reject(connection->session, reason, true, io->env->now.mono);
    if (why)
        exporter_log(io, &io->loss_log, LOG_LEVEL_WARN, peer, "connection lost, %s", why);
    else
        exporter_log(io, &io->connection_log, LOG_LEVEL_INFO, peer, "disconnected");
    ev_timer_stop(io->env->loop, &connection->pause);
    session_close(connection->session, io->env->now.mono);
    framer_free(&connection->framer);
    free(connection);
}

static bool has_room(void *owner)
{
    return commit_tracker_has_room(&((struct listener_io *)owner)->tracker);
}

static void on_broker_message(void *owner, const struct ip_address *exporter, struct message_meta meta,
                              struct bytes message)
{
    struct listener_io *io = owner;
    commit_tracker_note_message(&io->tracker, io->env->now.mono);
    ingest_broker_message(io->ingest, exporter, meta, message, io->env->now.mono);
}

static void on_jumped(void *owner, bool afresh)
{
    if (afresh)
        commit_tracker_restart(&((struct listener_io *)owner)->tracker);
    ingest_restart_sequences(((struct listener_io *)owner)->ingest);
}

static uint64_t issue_commit_id(void *owner, bool urgent)
{
    struct listener_io *io = owner;
    return commit_tracker_issue_id(&io->tracker, urgent, io->env->now);
}

static uint64_t find_cleared(void *owner)
{
    struct listener_io *io = owner;
    return commit_tracker_cleared(&io->tracker, io->env->now);
}

static bool must_reread(void *owner)
{
    return ((struct listener_io *)owner)->tracker.must_reread;
}

const struct receiver_events listener_io_events = {
    .wake = on_wake,
    .datagram = on_datagram,
    .opened = on_opened,
    .received = on_received,
    .message = on_message,
    .discarded = on_discarded,
    .partial = on_partial,
    .closed = on_closed,
    .refused = on_refused,
};

const struct commit_ops listener_io_commit_ops = {
    .has_room = has_room,
    .message = on_broker_message,
    .jumped = on_jumped,
    .issue_id = issue_commit_id,
    .cleared_id = find_cleared,
    .must_reread = must_reread,
};

void listener_io_init(struct listener_io *io, struct worker_env *env, struct ingest *ingest)
{
    *io = (struct listener_io){.env = env, .ingest = ingest};
    commit_tracker_init(&io->tracker);
    ingest_watch_rejections(ingest, on_rejected, io);
}

void listener_io_free(struct listener_io *io)
{
    commit_tracker_free(&io->tracker);
    ingest_free(io->ingest);
}

void listener_io_add_status(const struct listener_io *io, struct listener_status *status)
{
    counters_add(&status->counters.ingest, ingest_counters(io->ingest), sizeof status->counters.ingest);
    counters_add(status->counters.refused, io->refused, sizeof io->refused);
    for (size_t i = 0; i < REFUSED_PEERS_MAX && io->refused_peers[i].count; i++)
        buffer_put(&status->refused_peers, &io->refused_peers[i], sizeof(struct refused_peer));
}
