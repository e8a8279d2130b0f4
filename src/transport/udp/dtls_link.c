/* The link that sends to a collector over DTLS on UDP.
 *
 * A collector that restarts loses the session, and then drops the link's records silently. OpenSSL has no
 * heartbeat that would show this. So the link renews its session at intervals: it makes a new handshake from
 * a new port, while the old session still carries the records. If that handshake fails, the collector is
 * down. */
#include "transport/net/datagram_writer.h"
#include "transport/tls/dtls_session.h"
#include "transport/udp/udp.h"
#include "weir/base/list.h"
#include "weir/base/log.h"
#include "weir/transport/net/errors.h"
#include "weir/transport/net/watchers.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

/* A DTLS session and its socket. */
struct connection {
    struct dtls_session session; /* must be first */
    struct dtls_link *owner;
    struct datagram_writer writer;
    ev_io watcher;
    bool established; /* its handshake is complete */
};

struct dtls_link {
    struct link link;
    struct ev_loop *loop;
    struct link_settings settings;
    struct resolver resolver;
    size_t address_index; /* which of the name's addresses to use; advances when one fails */
    struct connection connections[2];
    struct connection *current;     /* carries the records; NULL until the link is open */
    struct connection *handshaking; /* will replace `current`; NULL between renewals */
    uint16_t local_port;            /* of the last current connection; used again when the link reopens */
    /* Fires when the next handshake is due, when it has taken too long, or when its session has settled. */
    ev_timer renewal;
    struct log_limit log;
    bool batching;                /* emit collects the records instead of sending them */
    struct buffer records, infos; /* the collected records, and a struct message_info for each */
    uint64_t acknowledged;
};

/* Collects or sends a datagram from OpenSSL. Most failures to send need no handling here: a handshake
 * retransmits by itself, and an error on the socket wakes its watcher. */
static void emit(struct dtls_session *session, struct bytes datagram)
{
    struct connection *connection = (struct connection *)session;
    struct dtls_link *dtls = connection->owner;
    if (dtls->batching) {
        buffer_put(&dtls->records, datagram.data, datagram.len);
        buffer_put(&dtls->infos, &(struct message_info){.length = (uint32_t)datagram.len},
                   sizeof(struct message_info));
    } else if (send(connection->writer.fd, datagram.data, datagram.len, 0) < 0 &&
               datagram_error_is_fatal(errno) && connection == dtls->handshaking) {
        link_break(&dtls->link, "%s", errno_label(errno).text);
        timer_restart(dtls->loop, &dtls->renewal, 0); /* on_renewal notifies the owner */
    }
}

/* Accepts NULL. */
static void close_connection(struct connection *connection)
{
    if (!connection)
        return;
    dtls_say_goodbye(&connection->session);
    dtls_end(&connection->session);
    ev_io_stop(connection->owner->loop, &connection->watcher);
    datagram_writer_close(&connection->writer);
}

/* Sets the size of messages so that each record fits the path's MTU. */
static void update_message_size(struct dtls_link *dtls)
{
    SSL_set_mtu(dtls->current->session.ssl, (long)datagram_writer_path_size(&dtls->current->writer));
    dtls->link.message_size = DTLS_get_data_mtu(dtls->current->session.ssl);
}

static void schedule_renewal(struct dtls_link *dtls)
{
    dtls->handshaking = NULL;
    ev_timer_stop(dtls->loop, &dtls->renewal);
    if (dtls->settings.rehandshake != MONO_NEVER)
        timer_restart(dtls->loop, &dtls->renewal, dtls->settings.rehandshake);
}

/* Closes the current connection, if there is one, and puts the newly established one in its place. */
static void switch_to_new_connection(struct dtls_link *dtls)
{
    assert(dtls->handshaking && dtls->handshaking->established);
    struct connection *old = dtls->current;
    close_connection(old);
    dtls->current = dtls->handshaking;
    dtls->local_port = dtls->current->writer.local_port;
    update_message_size(dtls);
    schedule_renewal(dtls);
    dtls->link.notify(dtls->link.owner, &dtls->link, old ? LINK_RENEWED : LINK_OPENED);
}

/* The link's first session is used as soon as it is established. A renewed one waits for link->settle,
 * because the collector may still close it. */
static void continue_handshake(struct dtls_link *dtls, struct bytes datagram)
{
    struct connection *connection = dtls->handshaking;
    enum tls_status status = dtls_shake(&connection->session, datagram);
    if (status == TLS_CLOSED || status == TLS_FAILED)
        tls_peer_break_link(&connection->session.tls_peer, &dtls->link, true);
    connection->established = status == TLS_DONE;
    if (dtls->link.broken)
        dtls->link.notify(dtls->link.owner, &dtls->link, LINK_BROKEN);
    else if (connection->established && dtls->current)
        timer_restart(dtls->loop, &dtls->renewal, dtls->link.settle);
    else if (connection->established)
        switch_to_new_connection(dtls);
}

/* Reads a datagram of an established session. A collector sends nothing but alerts. If it closes the new
 * session, it has no room for a second one. It then still has the current session, so the link keeps that. */
static void read_alerts(struct connection *connection, struct bytes datagram)
{
    struct dtls_link *dtls = connection->owner;
    uint8_t ignored[DTLS_MESSAGE_MAX];
    size_t length;
    enum tls_status status = TLS_DONE;
    dtls_set_input(&connection->session, datagram);
    while (status == TLS_DONE)
        status = dtls_read(&connection->session, ignored, &length);
    if (status != TLS_CLOSED && status != TLS_FAILED)
        return;
    if (connection == dtls->current) {
        tls_peer_break_link(&connection->session.tls_peer, &dtls->link, false);
    } else {
        close_connection(connection);
        schedule_renewal(dtls);
    }
}

static void on_socket(struct ev_loop *loop, ev_io *watcher, int events)
{
    struct connection *connection = CONTAINER_OF(watcher, struct connection, watcher);
    struct dtls_link *dtls = connection->owner;
    struct link *link = &dtls->link;
    uint8_t datagram[DTLS_MESSAGE_MAX + 2048];
    size_t got = sizeof datagram;
    int error = datagram_writer_receive(&connection->writer, datagram, &got);
    if (got > 0 && !connection->established) {
        continue_handshake(dtls, (struct bytes){datagram, got});
        return;
    }
    if (got > 0)
        read_alerts(connection, (struct bytes){datagram, got});
    else if (datagram_error_is_fatal(error))
        link_break(link, "%s", errno_label(error).text);
    else if (error == EMSGSIZE && connection == dtls->current)
        update_message_size(dtls);
    if (events & EV_WRITE)
        watch(loop, watcher, watcher->fd, EV_READ);
    if (link->broken || events & EV_WRITE)
        link->notify(link->owner, link, link->broken ? LINK_BROKEN : LINK_WRITABLE);
}

/* Tries the renewal again soon. A working session is not given up because this host lacks a descriptor for
 * the next one. */
static void postpone_renewal(struct dtls_link *dtls, const char *why)
{
    log_limited(&dtls->log, clock_now().mono, LOG_LEVEL_WARN, dtls->settings.url->text,
                "cannot start a fresh handshake, %s; the session goes on (rehandshake)", why);
    dtls->handshaking = NULL;
    timer_restart(dtls->loop, &dtls->renewal, mono_min(dtls->settings.rehandshake, SECONDS(1)));
}

static void start_handshake(struct dtls_link *dtls)
{
    struct connection *connection = dtls->handshaking =
        &dtls->connections[dtls->current == dtls->connections];
    *connection =
        (struct connection){.session = {.loop = dtls->loop, .emit = emit},
                            .owner = dtls,
                            .writer = {.fd = -1, .local_port = dtls->current ? 0 : dtls->local_port}};
    ev_init(&connection->watcher, on_socket);
    /* A failure to dial breaks this stand-in, so that the real link can survive a shortage. */
    struct link attempt = {0};
    bool dialled = datagram_writer_dial(&connection->writer, &dtls->resolver, &dtls->address_index, &attempt);
    if (!dialled && dtls->current && error_is_shortage(errno)) {
        postpone_renewal(dtls, attempt.why.text);
    } else if (dialled && dtls_connect(&connection->session, &dtls->settings,
                                       datagram_writer_path_size(&connection->writer))) {
        watch(dtls->loop, &connection->watcher, connection->writer.fd, EV_READ);
        continue_handshake(dtls, (struct bytes){0});
    } else {
        link_break(&dtls->link, "%s", dialled ? "out of memory" : attempt.why.text);
        dtls->link.notify(dtls->link.owner, &dtls->link, LINK_BROKEN);
    }
}

/* A renewal stays with the current address if the name still has it. It also stays if the look-up has failed,
 * because that is no reason to leave a session. */
static void on_resolved(struct resolver *resolver)
{
    struct dtls_link *dtls = CONTAINER_OF(resolver, struct dtls_link, resolver);
    if (dtls->current && !resolver->found.count) {
        resolver->found = (struct address_list){{dtls->current->writer.peer}, 1};
    } else if (dtls->current) {
        dtls->address_index = address_list_find(&resolver->found, &dtls->current->writer.peer);
    }
    if (dtls->current)
        timer_restart(dtls->loop, &dtls->renewal, dtls->settings.timeout);
    start_handshake(dtls);
}

static void on_renewal(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    struct dtls_link *dtls = CONTAINER_OF(timer, struct dtls_link, renewal);
    if (dtls->handshaking && dtls->handshaking->established && !dtls->link.broken) {
        switch_to_new_connection(dtls);
        return;
    }
    if (dtls->handshaking) {
        link_break(&dtls->link, "it did not answer a fresh handshake within %s (rehandshake, timeout)",
                   duration_label(dtls->settings.timeout).text);
        dtls->link.notify(dtls->link.owner, &dtls->link, LINK_BROKEN);
        return;
    }
    resolver_start(&dtls->resolver, dtls->settings.url->host, dtls->settings.url->port);
}

static void dtls_open(struct link *link)
{
    struct dtls_link *dtls = (struct dtls_link *)link;
    dtls->acknowledged = 0;
    resolver_start(&dtls->resolver, dtls->settings.url->host, dtls->settings.url->port);
}

/* Encrypts the messages into dtls->records, one record for each. Returns false if the link is broken. */
static bool encrypt(struct dtls_link *dtls, struct message_run messages)
{
    assert(dtls->current);
    bool ok = true;
    buffer_clear(&dtls->records);
    buffer_clear(&dtls->infos);
    dtls->batching = true;
    for (size_t i = 0; ok && i < messages.count; messages.data += messages.infos[i++].length)
        ok = dtls_write(&dtls->current->session, (struct bytes){messages.data, messages.infos[i].length});
    dtls->batching = false;
    if (!ok)
        tls_peer_break_link(&dtls->current->session.tls_peer, &dtls->link, false);
    else if (dtls->records.failed || dtls->infos.failed)
        link_break(&dtls->link, "out of memory");
    return !dtls->link.broken;
}

/* Records that the socket has no room for are thrown away. The owner offers their messages again later, and
 * they are encrypted again. */
static size_t dtls_send(struct link *link, struct message_run messages)
{
    struct dtls_link *dtls = (struct dtls_link *)link;
    struct connection *connection = dtls->current;
    if (!encrypt(dtls, messages))
        return 0;
    struct message_run records = {dtls->records.data, (const struct message_info *)dtls->infos.data,
                                  messages.count};
    size_t sent = datagram_writer_send(&connection->writer, records, link);
    for (size_t i = 0; i < sent && !link->broken; i++)
        dtls->acknowledged += messages.infos[i].length;
    if (sent < messages.count && !link->broken)
        watch(dtls->loop, &connection->watcher, connection->writer.fd, EV_READ | EV_WRITE);
    return sent;
}

static struct link_progress dtls_progress(struct link *link)
{
    return (struct link_progress){.acknowledged = ((struct dtls_link *)link)->acknowledged,
                                  .answering = true};
}

static void dtls_close(struct link *link, bool orderly)
{
    struct dtls_link *dtls = (struct dtls_link *)link;
    dtls->address_index += !orderly;
    resolver_cancel(&dtls->resolver);
    close_connection(dtls->current);
    close_connection(dtls->handshaking);
    dtls->current = dtls->handshaking = NULL;
    ev_timer_stop(dtls->loop, &dtls->renewal);
    buffer_free(&dtls->records);
    buffer_free(&dtls->infos);
}

static void dtls_free(struct link *link)
{
    dtls_close(link, true);
    free(link);
}

void dtls_link_recheck(struct link *link, const struct credentials *credentials)
{
    struct dtls_link *dtls = (struct dtls_link *)link;
    dtls->settings.credentials = credentials;
    for (size_t i = 0; i < COUNT_OF(dtls->connections); i++)
        tls_peer_recheck_link(&dtls->connections[i].session.tls_peer, credentials, link);
}

struct link *dtls_link(struct ev_loop *loop, const struct link_settings *settings)
{
    static const struct link_ops ops = {
        .open = dtls_open,
        .send = dtls_send,
        .progress = dtls_progress,
        .close = dtls_close,
        .free = dtls_free,
    };
    struct dtls_link *dtls = malloc(sizeof *dtls);
    if (!dtls)
        return NULL;
    /* A listener that has no room for the session can say so only after the handshake, so the link must
     * settle. */
    *dtls =
        (struct dtls_link){.link = {.ops = &ops, .message_limit = DTLS_MESSAGE_MAX, .settle = LINK_SETTLE_MS},
                           .loop = loop,
                           .settings = *settings};
    resolver_init(&dtls->resolver, loop, on_resolved);
    dtls->resolver.source = settings->source;
    ev_init(&dtls->renewal, on_renewal);
    return &dtls->link;
}
