/* The receiver for TCP, with or without TLS.
 *
 * A connection goes through up to three stages: the PROXY header, the TLS handshake, and the data. The
 * function `serve` continues whichever stage it is in. The functions that take a connection and return bool
 * return false if they have closed and freed it. */
#include "transport/net/read_timer.h"
#include "transport/tcp/stream.h"
#include "transport/tls/admission.h"
#include "transport/tls/tls_peer.h"
#include "weir/transport/net/acceptor.h"
#include "weir/transport/net/errors.h"
#include "weir/transport/net/proxy_header.h"
#include "weir/transport/net/socket.h"
#include "weir/transport/net/watchers.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

enum {
    READ_SIZE = 1 << 20,
    READ_PAUSE_MS = 1,
    KEEP_ALIVE_SECONDS = 120,
    READS_AT_CLOSE = 64, /* enough to empty a socket's buffer */
};

struct stream_receiver {
    struct receiver receiver;
    struct ev_loop *loop;
    struct receiver_settings settings;
    struct acceptor acceptor;
    struct admission admission;
    struct list connections;
    uint8_t buffer[READ_SIZE]; /* used by all connections in turn */
};

struct connection {
    struct stream_receiver *owner;
    struct list node;
    ev_io watcher;
    struct read_timer read_timer;
    struct endpoint from;  /* the exporter; behind a proxy, as the PROXY header names it */
    struct ip_address via; /* the other end of the socket: the exporter, or its proxy */
    void *user;            /* what receiver_events.opened returned; NULL before that */
    SSL *ssl;              /* NULL without TLS, and until the peer's first byte arrives */
    struct tls_peer tls_peer;
    struct admission_entry admission_entry;
    bool awaits_header;     /* the PROXY header is not yet complete */
    size_t header_received; /* the bytes of it so far, including those that are not kept */
    uint8_t header[PROXY_USED_LEN];
};

/* Closes and frees the connection. `why` is NULL for an orderly close. */
static void close_connection(struct connection *connection, const char *why)
{
    struct stream_receiver *stream = connection->owner;
    if (connection->user)
        stream->settings.events->closed(connection->user, why);
    if (connection->ssl && connection->user && !why)
        tls_send_close_notify(connection->ssl);
    SSL_free(connection->ssl);
    tls_peer_free(&connection->tls_peer);
    admission_leave(&stream->admission, &connection->admission_entry);
    ev_io_stop(stream->loop, &connection->watcher);
    ev_timer_stop(stream->loop, &connection->read_timer.timer);
    close(connection->watcher.fd);
    list_remove(&connection->node);
    free(connection);
}

static void refuse(struct connection *connection, enum refusal reason, const char *detail)
{
    struct stream_receiver *stream = connection->owner;
    stream->settings.events->refused(stream->settings.owner, &connection->from, reason, detail);
    /* Unread bytes would turn the close into a reset. A reset can overtake the alert that tells the peer why
     * it is refused. */
    recv(connection->watcher.fd, stream->buffer, sizeof stream->buffer, 0);
    close_connection(connection, NULL);
}

static void disconnect(struct admission_entry *entry, enum refusal reason, const char *detail)
{
    refuse(CONTAINER_OF(entry, struct connection, admission_entry), reason, detail);
}

/* Checks the peer against the current settings, and announces it to the owner. */
static bool admit(struct connection *connection)
{
    const struct receiver_settings *settings = &connection->owner->settings;
    if (!admission_admit(&connection->owner->admission, &connection->admission_entry, connection->via,
                         &connection->tls_peer))
        return false;
    struct peer peer = {connection->from, buffer_bytes(&connection->tls_peer.names)};
    if ((connection->user = settings->events->opened(settings->owner, &peer)))
        return true;
    close_connection(connection, NULL);
    return false;
}

/* Admits a plain connection at once. One that must first send a PROXY header or shake hands comes under the
 * limits on handshakes. */
static bool start_admission(struct connection *connection)
{
    struct stream_receiver *stream = connection->owner;
    if (!stream->settings.credentials && !connection->awaits_header)
        return admit(connection);
    if (admission_enter(&stream->admission, &connection->admission_entry, &connection->from))
        return true;
    close_connection(connection, NULL);
    return false;
}

/* Reads what has arrived of the PROXY header, and not a byte beyond it, because those bytes may be OpenSSL's
 * to read. */
static bool read_proxy_header(struct connection *connection)
{
    struct bytes header = {connection->header, size_min(connection->header_received, PROXY_USED_LEN)};
    size_t length;
    while ((length = proxy_header_length(header)) > connection->header_received) {
        ssize_t got =
            read(connection->watcher.fd, connection->owner->buffer, length - connection->header_received);
        if (got < 0 && errno == EAGAIN)
            return true;
        if (got <= 0 && !connection->header_received) {
            close_connection(connection, NULL);
            return false;
        }
        if (got <= 0)
            break;
        size_t kept = size_min((size_t)got, PROXY_USED_LEN - header.len);
        memcpy(connection->header + header.len, connection->owner->buffer, kept);
        header.len += kept;
        connection->header_received += (size_t)got;
    }
    if (length != connection->header_received || !proxy_header_read(header, &connection->from)) {
        refuse(connection, REFUSAL_PROXY_HEADER, "");
        return false;
    }
    connection->awaits_header = false;
    admission_leave(&connection->owner->admission, &connection->admission_entry);
    return start_admission(connection);
}

static void wait_for(struct connection *connection, enum tls_status status)
{
    watch(connection->owner->loop, &connection->watcher, connection->watcher.fd,
          status == TLS_WANTS_WRITE ? EV_WRITE : EV_READ);
}

/* Creates the TLS session once the first byte has arrived. So a peer that sends nothing, such as a port
 * check, costs no TLS state and no log line. */
static bool start_tls(struct connection *connection)
{
    const struct receiver_settings *settings = &connection->owner->settings;
    uint8_t first;
    ssize_t got = recv(connection->watcher.fd, &first, 1, MSG_PEEK);
    if (got < 0 && errno == EAGAIN)
        return true;
    if (got <= 0) {
        close_connection(connection, NULL);
        return false;
    }
    /* The version number of IPFIX and NetFlow starts with a zero byte. A TLS record never does. */
    if (first == 0) {
        refuse(connection, REFUSAL_PLAINTEXT, "");
        return false;
    }
    connection->ssl = tls_peer_accept(&connection->tls_peer, settings, false);
    if (connection->ssl && SSL_set_fd(connection->ssl, connection->watcher.fd)) {
        /* This mode saves memory but slows reading, so it is set only until the handshake ends. */
        SSL_set_mode(connection->ssl, SSL_MODE_RELEASE_BUFFERS);
        return true;
    }
    refuse(connection, REFUSAL_HANDSHAKE, "out of memory");
    return false;
}

static bool continue_handshake(struct connection *connection)
{
    if (!connection->ssl && !start_tls(connection))
        return false;
    if (!connection->ssl)
        return true;
    enum tls_status status = tls_handshake(&connection->tls_peer);
    if (status == TLS_CLOSED || status == TLS_FAILED) {
        refuse(connection, connection->tls_peer.refusal, buffer_text(&connection->tls_peer.detail));
        return false;
    }
    wait_for(connection, status);
    if (status != TLS_DONE)
        return admission_charge(&connection->owner->admission, &connection->admission_entry,
                                tls_handshake_memory(&connection->tls_peer));
    SSL_clear_mode(connection->ssl, SSL_MODE_RELEASE_BUFFERS);
    SSL_set_read_ahead(connection->ssl, 1);
    return admit(connection);
}

/* Fills the receiver's buffer as far as it can, and sets `*length`, which may be above 0 with any status.
 * TLS_DONE means that there may be more to read. A plain connection uses the same statuses. */
static enum tls_status read_some(struct connection *connection, size_t *length)
{
    uint8_t *buffer = connection->owner->buffer;
    *length = 0;
    if (!connection->ssl) {
        ssize_t got = read(connection->watcher.fd, buffer, READ_SIZE);
        if (got > 0) {
            *length = (size_t)got;
            return got == READ_SIZE ? TLS_DONE : TLS_WANTS_READ;
        }
        if (got == 0 || errno == EAGAIN)
            return got == 0 ? TLS_CLOSED : TLS_WANTS_READ;
        buffer_put_text(&connection->tls_peer.detail, errno_label(errno).text);
        return TLS_FAILED;
    }
    tls_clear_errors();
    for (int got; *length < READ_SIZE; *length += (size_t)got)
        if ((got = SSL_read(connection->ssl, buffer + *length, (int)(READ_SIZE - *length))) <= 0)
            return tls_status(connection->ssl, got, &connection->tls_peer);
    return TLS_DONE;
}

/* Continues the connection's current stage. Once the peer is admitted, it delivers up to `reads` buffers of
 * data. */
static bool serve(struct connection *connection, int reads)
{
    struct stream_receiver *stream = connection->owner;
    stream->settings.events->wake(stream->settings.owner);
    if (connection->awaits_header && !read_proxy_header(connection))
        return false;
    if (!connection->user && !connection->awaits_header && !continue_handshake(connection))
        return false;
    for (size_t length = 1; connection->user && length && reads--;) {
        enum tls_status status = read_some(connection, &length);
        bool wanted = !length || stream->settings.events->received(connection->user,
                                                                   (struct bytes){stream->buffer, length});
        if (!wanted || status == TLS_CLOSED || status == TLS_FAILED) {
            close_connection(connection,
                             status == TLS_FAILED ? buffer_text(&connection->tls_peer.detail) : NULL);
            return false;
        }
        /* Bytes that OpenSSL has read ahead do not make the socket readable. Watching for EV_WRITE brings the
         * loop back here at once, because the socket is writable. */
        bool buffered = status == TLS_DONE && connection->ssl && SSL_has_pending(connection->ssl);
        watch(stream->loop, &connection->watcher, connection->watcher.fd,
              status == TLS_WANTS_WRITE ? EV_WRITE : EV_READ | (buffered ? EV_WRITE : 0));
        read_timer_wait(&connection->read_timer, stream->loop, &connection->watcher,
                        length && status == TLS_WANTS_READ);
    }
    return true;
}

static void on_connection(struct ev_loop *loop, ev_io *watcher, int events)
{
    (void)loop, (void)events;
    serve(CONTAINER_OF(watcher, struct connection, watcher), 1);
}

static void on_read_timer(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    serve(CONTAINER_OF(timer, struct connection, read_timer.timer), 1);
}

static void take_connection(struct acceptor *acceptor, int fd, const union socket_address *address)
{
    struct stream_receiver *stream = CONTAINER_OF(acceptor, struct stream_receiver, acceptor);
    struct endpoint from = socket_endpoint(address);
    stream->settings.events->wake(stream->settings.owner);
    struct connection *connection =
        receiver_admits(&stream->settings, &from) ? calloc(1, sizeof *connection) : NULL;
    if (!connection) {
        close(fd);
        return;
    }
    connection->owner = stream;
    connection->from = from;
    connection->via = from.address;
    list_append(&stream->connections, &connection->node);
    socket_keep_alive(fd, KEEP_ALIVE_SECONDS);
    ev_init(&connection->watcher, on_connection);
    ev_init(&connection->read_timer.timer, on_read_timer);
    connection->read_timer.pause = READ_PAUSE_MS;
    watch(stream->loop, &connection->watcher, fd, EV_READ);
    connection->awaits_header = stream->settings.proxy_protocol;
    start_admission(connection);
}

// NOLINTBEGIN(clang-analyzer-unix.Malloc): it cannot see that a freed connection has left the list
/* Delivers what each connection has received, and closes it. Serving one connection may disconnect any other,
 * so the loop always takes the first of the list. */
static void finish_connections(struct stream_receiver *stream)
{
    for (struct connection *first; (first = LIST_FIRST_ITEM(&stream->connections, struct connection, node));)
        if (serve(first, READS_AT_CLOSE))
            close_connection(first, NULL);
}
// NOLINTEND(clang-analyzer-unix.Malloc)

static void stream_close(struct receiver *receiver)
{
    struct stream_receiver *stream = (struct stream_receiver *)receiver;
    /* The kernel has acknowledged the bytes of the connections in the backlog, so they must be read too. If
     * descriptors run out, closing the other connections frees some. */
    for (int rounds = SOMAXCONN;
         rounds-- && !acceptor_run(&stream->acceptor, SOMAXCONN) && !list_empty(&stream->connections);)
        finish_connections(stream);
    acceptor_close(&stream->acceptor);
    finish_connections(stream);
    admission_free(&stream->admission);
    free(stream);
}

struct receiver *stream_listen(struct ev_loop *loop, const struct receiver_settings *settings,
                               struct problem *problem)
{
    int fd = socket_bind(settings, SOCK_STREAM, problem);
    if (fd < 0)
        return NULL;
    struct stream_receiver *stream = calloc(1, sizeof *stream);
    if (!stream)
        out_of_memory();
    stream->receiver = (struct receiver){
        .close = stream_close, .settings = &stream->settings, .admission = &stream->admission};
    stream->loop = loop;
    stream->settings = *settings;
    list_init(&stream->connections);
    admission_init(&stream->admission, loop, &stream->settings, disconnect);
    stream->acceptor =
        (struct acceptor){.loop = loop, .name = &stream->settings.name, .take = take_connection};
    acceptor_start(&stream->acceptor, fd);
    return &stream->receiver;
}
