/* The link that sends to a collector over SCTP, with or without DTLS. Each session is one association. */
#include "transport/net/resolver.h"
#include "transport/sctp/association.h"
#include "transport/sctp/sctp_ack_tracker.h"
#include "transport/transport_ops.h"
#include "weir/base/list.h"

#include <errno.h>
#include <stdlib.h>

enum {
    /* This is more than a socket can hold. It only stops a collector that keeps sending. */
    EVENTS_PER_READ = 65536,
    /* SCTP abandons a whole message when one of its packets is lost. So a message that may be abandoned is
     * made to fit one packet. */
    EXPENDABLE_SIZE = 1140,
};

struct sctp_link {
    struct link link; /* must be first, because the operations cast it */
    struct ev_loop *loop;
    struct link_settings settings;
    struct resolver resolver;
    size_t address_index; /* selects one of the collector's addresses; advances after a failure */
    struct association association;
    struct sctp_ack_tracker tracker;
    bool open;          /* the owner has been told LINK_OPENED */
    bool blocked;       /* the socket had no room, so the owner waits for LINK_WRITABLE */
    bool window_closed; /* the collector says that it has no room */
    bool ended;         /* the socket has reported the end, so there is nothing more to read */
    struct association_buffers buffers;
};

/* Marks the link broken, and settles the messages that are known to have arrived. */
static void note_end(struct sctp_link *sctp)
{
    struct association *association = &sctp->association;
    enum sctp_ending ending = association->socket->ending;
    if (ending == SCTP_CLOSED_ORDERLY || ending == SCTP_LOST)
        sctp_ack_tracker_close(&sctp->tracker);
    tls_peer_break_link(&association->session.tls_peer, &sctp->link,
                        association->session.ssl && !association->established);
    sctp->ended = ending != SCTP_ALIVE;
}

/* Reads the backlog, then every notification, and settles the messages. sctp_ack_tracker_settle needs them in
 * this order. */
static void poll_association(struct sctp_link *sctp)
{
    struct sctp_socket *socket = sctp->association.socket;
    struct sctp_backlog backlog;
    if (!socket || sctp->ended)
        return;
    bool measured = socket->ops->backlog(socket, &backlog);
    enum association_event event = ASSOCIATION_PROGRESS;
    for (int i = 0; i < EVENTS_PER_READ && event != ASSOCIATION_IDLE && !sctp->ended; i++) {
        struct sctp_item item;
        event = association_next(&sctp->association, &sctp->buffers, &item);
        if (event == ASSOCIATION_SEND_FAILED)
            sctp_ack_tracker_note_failure(&sctp->tracker, item.context);
        if (event == ASSOCIATION_CLOSED || event == ASSOCIATION_FAILED)
            note_end(sctp);
        if (sctp->link.broken && !sctp->open)
            return;
    }
    if (measured && socket->ending <= SCTP_PEER_CLOSING && (event == ASSOCIATION_IDLE || sctp->ended)) {
        sctp->window_closed = backlog.window_closed;
        sctp_ack_tracker_settle(&sctp->tracker, &backlog);
    }
}

static void on_ready(void *owner)
{
    struct sctp_link *sctp = owner;
    struct link *link = &sctp->link;
    poll_association(sctp);
    if (link->broken) {
        link->notify(link->owner, link, LINK_BROKEN);
    } else if (!sctp->open && sctp->association.established) {
        sctp->open = true;
        link->notify(link->owner, link, LINK_OPENED);
    } else if (sctp->blocked) {
        sctp->blocked = false;
        link->notify(link->owner, link, LINK_WRITABLE);
    }
}

/* Starts the association once the collector's name has been looked up. */
static void on_resolved(struct resolver *resolver)
{
    struct sctp_link *sctp = CONTAINER_OF(resolver, struct sctp_link, resolver);
    struct sctp_request request = {.loop = sctp->loop,
                                   .url = sctp->settings.url,
                                   .tuning = sctp->settings.sctp,
                                   .source = sctp->settings.source};
    struct sctp_socket *socket =
        resolver->found.count
            ? sctp_socket_connect(&request, &resolver->found, sctp->address_index, &resolver->why)
            : NULL;
    if (!socket) {
        link_break(&sctp->link, "%s", resolver->why.text);
        sctp->link.notify(sctp->link.owner, &sctp->link, LINK_BROKEN);
        return;
    }
    socket->ready = on_ready;
    socket->owner = sctp;
    association_init(&sctp->association, sctp->loop, socket, NULL, &sctp->settings);
}

static void sctp_open(struct link *link)
{
    struct sctp_link *sctp = (struct sctp_link *)link;
    sctp_ack_tracker_free(&sctp->tracker);
    resolver_start(&sctp->resolver, sctp->settings.url->host, sctp->settings.url->port);
}

static size_t sctp_send_messages(struct link *link, struct message_run messages)
{
    struct sctp_link *sctp = (struct sctp_link *)link;
    struct association *association = &sctp->association;
    size_t sent = 0;
    for (; sent < messages.count && !link->broken; messages.data += messages.infos[sent++].length) {
        struct message_info info = messages.infos[sent];
        info.expendable &= link->partly_reliable;
        struct sctp_send_options options = {
            .stream = (uint16_t)(info.stream_key % size_max(association->streams, 1)),
            .context = sctp_ack_tracker_next_context(&sctp->tracker),
            .lifetime_ms = info.expendable ? (uint32_t)sctp->settings.sctp->lifetime : 0,
            .ack_at_once = sent + 1 == messages.count};
        int error = association_send(association, (struct bytes){messages.data, info.length}, options);
        sctp->blocked = error == EAGAIN;
        if (error && !sctp->blocked) {
            poll_association(sctp); /* a notification may give a more exact cause than `error` */
            link_break(link, "%s", errno_label(error).text);
        }
        if (error)
            break;
        if (!sctp_ack_tracker_add(&sctp->tracker, info, info.length + association->socket->message_overhead))
            link_break(link, "out of memory");
    }
    return sent;
}

/* A collector that has closed its window counts as answering, because it is only full. If it vanishes in that
 * state, SCTP's own limit on retransmissions ends the association. */
static struct link_progress sctp_progress(struct link *link)
{
    struct sctp_link *sctp = (struct sctp_link *)link;
    if (sctp->open && sctp->tracker.first == sctp->tracker.settled)
        poll_association(sctp);
    struct link_progress progress = sctp_ack_tracker_report(&sctp->tracker);
    progress.answering = sctp->window_closed;
    return progress;
}

static void sctp_close(struct link *link, bool orderly)
{
    struct sctp_link *sctp = (struct sctp_link *)link;
    sctp->address_index += !orderly;
    resolver_cancel(&sctp->resolver);
    /* Even a broken link may need an orderly close: a failed handshake has an alert to deliver, and a
     * collector that is shutting down waits for our answer. */
    const struct sctp_socket *socket = sctp->association.socket;
    bool must_still_send = socket && link->broken &&
                           (sctp->open ? !sctp->tracker.outstanding : sctp->association.session.ssl != NULL);
    association_close(&sctp->association, (orderly && sctp->open) || must_still_send);
    sctp->open = sctp->blocked = sctp->window_closed = sctp->ended = false;
}

static void sctp_free(struct link *link)
{
    sctp_close(link, true);
    sctp_ack_tracker_free(&((struct sctp_link *)link)->tracker);
    free(link);
}

void sctp_link_recheck(struct link *link, const struct credentials *credentials)
{
    struct sctp_link *sctp = (struct sctp_link *)link;
    sctp->settings.credentials = credentials;
    tls_peer_recheck_link(&sctp->association.session.tls_peer, credentials, link);
}

struct link *sctp_link(struct ev_loop *loop, const struct link_settings *settings)
{
    static const struct link_ops ops = {
        .open = sctp_open,
        .send = sctp_send_messages,
        .progress = sctp_progress,
        .close = sctp_close,
        .free = sctp_free,
    };
    struct sctp_link *sctp = calloc(1, sizeof *sctp);
    if (!sctp)
        return NULL;
    size_t limit = settings->credentials ? DTLS_MESSAGE_MAX : UINT16_MAX;
    sctp->link = (struct link){.ops = &ops,
                               .message_size = settings->sctp->lifetime ? EXPENDABLE_SIZE : limit,
                               .message_limit = limit,
                               .settle = LINK_SETTLE_MS,
                               .partly_reliable = settings->sctp->lifetime};
    sctp->loop = loop;
    sctp->settings = *settings;
    resolver_init(&sctp->resolver, loop, on_resolved);
    sctp->resolver.source = settings->source;
    return &sctp->link;
}
