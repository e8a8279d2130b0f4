/* The receiver that accepts associations from exporters over SCTP, with or without DTLS. */
#include "transport/sctp/association.h"
#include "transport/tls/admission.h"
#include "transport/transport_ops.h"
#include "weir/base/log.h"
#include "weir/transport/net/acceptor.h"

#include <errno.h>
#include <stdlib.h>

enum {
    EVENTS_PER_WAKE = 256,
    EVENTS_AT_CLOSE = 65536,
    ORDERLY_REFUSAL_BURST = 64,
    ORDERLY_REFUSAL_INTERVAL_MS = 200
};

struct sctp_receiver {
    struct receiver receiver; /* must be first, because the operations cast it */
    struct ev_loop *loop;
    struct receiver_settings settings;
    struct sctp_socket *listener;
    ev_timer pause; /* runs while accepting is paused for lack of resources */
    struct log_limit accept_log;
    mono_ms refusal_budget_used_until; /* see allow_orderly_refusal */
    struct admission admission;
    struct list connections;
    struct association_buffers buffers;
};

/* One accepted association. Each function below that takes a connection and returns bool returns false if it
 * has closed and freed the connection. */
struct connection {
    struct association association;
    struct sctp_receiver *owner;
    struct list node;
    struct endpoint from;
    struct admission_entry admission_entry;
    size_t footprint_without_gap; /* the socket's footprint when no chunk was last missing */
    void *user;                   /* what the `opened` event returned; NULL until the peer is verified */
};

static void close_connection(struct connection *connection, bool orderly, const char *why)
{
    if (connection->user)
        connection->owner->settings.events->closed(connection->user, why);
    admission_leave(&connection->owner->admission, &connection->admission_entry);
    association_close(&connection->association, orderly);
    list_remove(&connection->node);
    free(connection);
}

/* Limits the rate at which refused peers get an orderly close. After such a close, the stack keeps the
 * association in memory for as long as the peer withholds its answer. */
static bool allow_orderly_refusal(struct sctp_receiver *sctp)
{
    mono_ms now = clock_now().mono, used_until = mono_max(sctp->refusal_budget_used_until, now);
    if (used_until - now >= ORDERLY_REFUSAL_BURST * ORDERLY_REFUSAL_INTERVAL_MS)
        return false;
    sctp->refusal_budget_used_until = used_until + ORDERLY_REFUSAL_INTERVAL_MS;
    return true;
}

/* Reports a refusal and closes the connection. An orderly close lets our DTLS alert reach the peer. If there
 * is no alert to deliver, an abort tells the peer more. */
static void refuse(struct connection *connection, enum refusal reason, const char *detail)
{
    const struct receiver_settings *settings = &connection->owner->settings;
    settings->events->refused(settings->owner, &connection->from, reason, detail);
    bool has_alert =
        connection->association.session.ssl && reason != REFUSAL_TIMEOUT && reason != REFUSAL_HANDSHAKE_LIMIT;
    close_connection(connection, has_alert && (connection->user || allow_orderly_refusal(connection->owner)),
                     NULL);
}

static void disconnect(struct admission_entry *entry, enum refusal reason, const char *detail)
{
    refuse(CONTAINER_OF(entry, struct connection, admission_entry), reason, detail);
}

/* Checks an established peer against the current settings, and announces it to the owner. */
static bool admit(struct connection *connection)
{
    const struct receiver_settings *settings = &connection->owner->settings;
    struct tls_peer *tls_peer = &connection->association.session.tls_peer;
    if (!admission_admit(&connection->owner->admission, &connection->admission_entry,
                         connection->from.address, tls_peer))
        return false;
    struct peer peer = {connection->from, buffer_bytes(&tls_peer->names)};
    if ((connection->user = settings->events->opened(settings->owner, &peer)))
        return true;
    close_connection(connection, false, NULL);
    return false;
}

/* An association that ends during its DTLS handshake counts as a refusal. One that ends before the handshake
 * has begun does not. */
static void on_association_end(struct connection *connection, bool orderly)
{
    struct association *association = &connection->association;
    struct tls_peer *tls_peer = &association->session.tls_peer;
    bool closed_before_handshake = !association->session.ssl && association->socket->ending != SCTP_ALIVE;
    if (connection->user || closed_before_handshake)
        close_connection(connection, orderly, orderly ? NULL : buffer_text(&tls_peer->detail));
    else
        refuse(connection, tls_peer->refusal, buffer_text(&tls_peer->detail));
}

/* Estimates the memory that the stack uses for chunks that wait for a missing one. The stack reports only
 * their bytes, but a chunk of one byte costs it hundreds. So we take the growth of the footprint since the
 * gap opened, limited by the most that those bytes can cost. */
static size_t memory_behind_gaps(struct connection *connection)
{
    enum { COST_PER_BYTE_MAX = 512, COST_MAX = 2 << 20 };
    struct sctp_socket *socket = connection->association.socket;
    struct sctp_backlog backlog = {0};
    if (socket->footprint == connection->footprint_without_gap)
        return 0;
    if (!socket->ops->backlog(socket, &backlog) || !backlog.behind_gap)
        connection->footprint_without_gap = socket->footprint;
    return size_min(socket->footprint - connection->footprint_without_gap,
                    size_min(backlog.behind_gap * COST_PER_BYTE_MAX, COST_MAX));
}

/* Reports the connection's memory: to the admission limits during the handshake, and to the owner after it.
 * Either may have the connection closed. */
static bool report_memory(struct connection *connection)
{
    struct sctp_receiver *sctp = connection->owner;
    struct association *association = &connection->association;
    if (!connection->user)
        return !sctp->settings.credentials || admission_charge(&sctp->admission, &connection->admission_entry,
                                                               association_memory(association));
    if (sctp->settings.events->partial(connection->user,
                                       association->partial.capacity + memory_behind_gaps(connection)))
        return true;
    close_connection(connection, false, NULL);
    return false;
}

/* Handles at most `limit` events of the association. */
static bool read_connection(struct connection *connection, int limit)
{
    struct sctp_receiver *sctp = connection->owner;
    const struct receiver_events *events = sctp->settings.events;
    events->wake(sctp->settings.owner);
    while (limit--) {
        struct sctp_item item;
        enum association_event event = association_next(&connection->association, &sctp->buffers, &item);
        switch (event) {
        case ASSOCIATION_IDLE:
            return report_memory(connection);
        case ASSOCIATION_RESTARTED:
        case ASSOCIATION_ESTABLISHED:
            if (connection->user)
                events->closed(connection->user, "it has started a new session");
            connection->user = NULL;
            if (!admit(connection))
                return false;
            break;
        case ASSOCIATION_MESSAGE:
            events->message(connection->user, item.stream, item.data);
            break;
        case ASSOCIATION_TOO_LONG:
        case ASSOCIATION_BAD_RECORD:
            events->discarded(connection->user,
                              event == ASSOCIATION_TOO_LONG ? DISCARD_TOO_LONG : DISCARD_BAD_RECORD);
            break;
        case ASSOCIATION_CLOSED:
        case ASSOCIATION_FAILED:
            on_association_end(connection, event == ASSOCIATION_CLOSED);
            return false;
        case ASSOCIATION_SEND_FAILED:
        case ASSOCIATION_PROGRESS:
            break;
        }
    }
    return report_memory(connection);
}

static void on_connection(void *owner)
{
    read_connection(owner, EVENTS_PER_WAKE);
}

static void take_connection(struct sctp_receiver *sctp, struct sctp_socket *socket,
                            const struct endpoint *from)
{
    struct connection *connection =
        receiver_admits(&sctp->settings, from) ? calloc(1, sizeof *connection) : NULL;
    if (!connection) {
        socket->ops->close(socket, false);
        return;
    }
    connection->owner = sctp;
    connection->from = *from;
    list_append(&sctp->connections, &connection->node);
    socket->ready = on_connection;
    socket->owner = connection;
    socket->metered = true;
    association_init(&connection->association, sctp->loop, socket, &sctp->settings, NULL);
    if (sctp->settings.credentials && !admission_enter(&sctp->admission, &connection->admission_entry, from))
        close_connection(connection, false, NULL);
    else
        read_connection(connection, 1);
}

/* Accepts at most `limit` associations. Returns false if a lack of resources made it pause. */
static bool accept_waiting(struct sctp_receiver *sctp, int limit)
{
    sctp->settings.events->wake(sctp->settings.owner);
    while (limit--) {
        struct endpoint from;
        struct sctp_socket *socket = sctp->listener->ops->accept(sctp->listener, &from);
        if (socket) {
            take_connection(sctp, socket, &from);
        } else if (errno == EAGAIN) {
            break;
        } else if (accept_must_pause(sctp->settings.name, &sctp->accept_log, errno)) {
            sctp->listener->ops->pause(sctp->listener, true);
            timer_restart(sctp->loop, &sctp->pause, ACCEPT_PAUSE_MS);
            return false;
        }
    }
    return true;
}

static void on_listener(void *owner)
{
    accept_waiting(owner, ACCEPTS_PER_WAKE);
}

static void on_pause_over(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    struct sctp_socket *listener = CONTAINER_OF(timer, struct sctp_receiver, pause)->listener;
    listener->ops->pause(listener, false);
}

// NOLINTBEGIN(clang-analyzer-unix.Malloc): it cannot see that a freed connection has left the list
/* Delivers what each connection has received, and closes it. Reading one connection may disconnect any other,
 * so the loop always takes the first of the list. */
static void finish_connections(struct sctp_receiver *sctp)
{
    for (struct connection *first; (first = LIST_FIRST_ITEM(&sctp->connections, struct connection, node));)
        if (read_connection(first, EVENTS_AT_CLOSE))
            close_connection(first, true, NULL);
}
// NOLINTEND(clang-analyzer-unix.Malloc)

static void sctp_close(struct receiver *receiver)
{
    struct sctp_receiver *sctp = (struct sctp_receiver *)receiver;
    sctp->listener->ops->pause(sctp->listener, true);
    /* An association that waits to be accepted may need a descriptor that another one must release first. */
    for (int rounds = SOMAXCONN;
         rounds-- && !accept_waiting(sctp, SOMAXCONN) && !list_empty(&sctp->connections);)
        finish_connections(sctp);
    ev_timer_stop(sctp->loop, &sctp->pause);
    sctp->listener->ops->close(sctp->listener, false);
    finish_connections(sctp);
    admission_free(&sctp->admission);
    free(sctp);
}

struct receiver *sctp_listen(struct ev_loop *loop, const struct receiver_settings *settings,
                             struct problem *problem)
{
    struct sctp_receiver *sctp = calloc(1, sizeof *sctp);
    if (!sctp)
        out_of_memory();
    sctp->receiver = (struct receiver){
        .close = sctp_close,
        .settings = &sctp->settings,
        .admission = &sctp->admission,
    };
    sctp->loop = loop;
    sctp->settings = *settings;
    struct sctp_request request = {
        .loop = loop,
        .url = settings->url,
        .tuning = settings->sctp,
        .ipv6_only = settings->ipv6_only,
        .listener = &sctp->settings,
    };
    struct sctp_socket *listener = sctp_socket_listen(&request, settings->name, problem);
    if (!listener) {
        free(sctp);
        return NULL;
    }
    sctp->listener = listener;
    listener->ready = on_listener;
    listener->owner = sctp;
    list_init(&sctp->connections);
    admission_init(&sctp->admission, loop, &sctp->settings, disconnect);
    ev_init(&sctp->pause, on_pause_over);
    return &sctp->receiver;
}
