/* The link that sends to a collector over TCP, with or without TLS.
 *
 * IPFIX has no acknowledgements of its own. So bytes count as acknowledged when the collector's TCP has
 * acknowledged them, which the length of the socket's send queue shows. */
#include "transport/net/dialer.h"
#include "transport/tcp/stream.h"
#include "transport/tls/tls_peer.h"
#include "weir/base/list.h"
#include "weir/transport/net/errors.h"
#include "weir/transport/net/socket.h"
#include "weir/transport/net/watchers.h"

#include <errno.h>
#include <linux/sockios.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <unistd.h>

enum {
    KEEP_ALIVE_SECONDS = 30,
    /* A TLS 1.3 server checks the client's certificate only after the client's side of the handshake is
     * done. */
    SETTLE_TLS13_MS = 250,
};

/* The end of a TLS record, as a position in the plain bytes and in the encrypted bytes. TCP acknowledges
 * encrypted bytes, and the plain bytes of a record count only when all of the record is acknowledged. */
struct checkpoint {
    uint64_t plain, encrypted;
};

struct stream_link {
    struct link link;
    struct ev_loop *loop;
    struct link_settings settings;
    struct dialer dialer;
    int fd; /* -1 without a connection */
    ev_io watcher;
    SSL *ssl; /* NULL without TLS */
    struct tls_peer tls_peer;
    bool open;                      /* the connection is up, and its handshake is done */
    struct buffer unwritten;        /* taken from the owner, but not yet by the socket */
    uint64_t written, acknowledged; /* in plain bytes, since the link opened */
    struct buffer checkpoints;      /* a struct checkpoint for each unacknowledged TLS record */
};

static struct tcp_info tcp_info_of(int fd)
{
    struct tcp_info info = {0};
    getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){sizeof info});
    return info;
}

/* Returns `status` unchanged. */
static enum tls_status break_link_if_ended(struct stream_link *stream, enum tls_status status)
{
    if (status == TLS_CLOSED || status == TLS_FAILED)
        tls_peer_break_link(&stream->tls_peer, &stream->link, !stream->open);
    return status;
}

static void check_ssl_result(struct stream_link *stream, int result)
{
    break_link_if_ended(stream, tls_status(stream->ssl, result, &stream->tls_peer));
}

static size_t write_plain(struct stream_link *stream, struct bytes data)
{
    ssize_t count = send(stream->fd, data.data, data.len, MSG_NOSIGNAL);
    if (count < 0 && errno != EAGAIN)
        link_break(&stream->link, "%s", errno_label(errno).text);
    return count < 0 ? 0 : (size_t)count;
}

static size_t write_tls(struct stream_link *stream, struct bytes data)
{
    size_t done = 0;
    tls_clear_errors();
    while (done < data.len) {
        int count = SSL_write(stream->ssl, data.data + done, (int)(data.len - done));
        if (count <= 0) {
            check_ssl_result(stream, count);
            break;
        }
        done += (size_t)count;
        struct checkpoint checkpoint = {stream->written + done,
                                        BIO_number_written(SSL_get_wbio(stream->ssl))};
        buffer_put(&stream->checkpoints, &checkpoint, sizeof checkpoint);
    }
    return done;
}

/* Writes as much as the socket takes, and returns that length. If bytes are left, it watches for room. */
static size_t write_some(struct stream_link *stream, struct bytes data)
{
    size_t count = stream->ssl ? write_tls(stream, data) : write_plain(stream, data);
    stream->written += count;
    watch(stream->loop, &stream->watcher, stream->fd, EV_READ | (count < data.len ? EV_WRITE : 0));
    return count;
}

/* A collector sends no data. The link reads only to notice when the collector closes, and to let TLS handle
 * its own messages. */
static void read_and_discard(struct stream_link *stream)
{
    uint8_t ignored[16384];
    if (stream->ssl) {
        tls_clear_errors();
        check_ssl_result(stream, SSL_read(stream->ssl, ignored, sizeof ignored));
        return;
    }
    ssize_t got = read(stream->fd, ignored, sizeof ignored);
    if (got == 0 || (got < 0 && errno != EAGAIN))
        link_break(&stream->link, "%s", got ? errno_label(errno).text : "the peer closed the connection");
}

static void become_open(struct stream_link *stream)
{
    struct link *link = &stream->link;
    bool may_refuse_late = stream->ssl && SSL_version(stream->ssl) >= TLS1_3_VERSION;
    stream->open = true;
    link->settle = (may_refuse_late ? SETTLE_TLS13_MS : LINK_SETTLE_MS) +
                   2 * (mono_ms)(tcp_info_of(stream->fd).tcpi_rtt / 1000);
    watch(stream->loop, &stream->watcher, stream->fd, EV_READ);
    link->notify(link->owner, link, LINK_OPENED);
}

static void continue_handshake(struct stream_link *stream)
{
    struct link *link = &stream->link;
    enum tls_status status = break_link_if_ended(stream, tls_handshake(&stream->tls_peer));
    if (link->broken)
        link->notify(link->owner, link, LINK_BROKEN);
    else if (status == TLS_DONE)
        become_open(stream);
    else
        watch(stream->loop, &stream->watcher, stream->fd, status == TLS_WANTS_WRITE ? EV_WRITE : EV_READ);
}

static void on_socket(struct ev_loop *loop, ev_io *watcher, int events)
{
    (void)loop;
    struct stream_link *stream = CONTAINER_OF(watcher, struct stream_link, watcher);
    struct link *link = &stream->link;
    if (!stream->open) {
        continue_handshake(stream);
        return;
    }
    if (events & EV_READ)
        read_and_discard(stream);
    if (events & EV_WRITE && stream->unwritten.len && !link->broken)
        buffer_cut(&stream->unwritten, 0, write_some(stream, buffer_bytes(&stream->unwritten)));
    if (link->broken || (events & EV_WRITE && !stream->unwritten.len))
        link->notify(link->owner, link, link->broken ? LINK_BROKEN : LINK_WRITABLE);
}

static void on_dialled(struct dialer *dialer, int fd, const char *why)
{
    struct stream_link *stream = CONTAINER_OF(dialer, struct stream_link, dialer);
    const struct credentials *credentials = stream->settings.credentials;
    stream->fd = fd;
    if (fd >= 0 && credentials) {
        stream->ssl = tls_peer_connect(&stream->tls_peer, &stream->settings, false);
        why = stream->ssl && SSL_set_fd(stream->ssl, fd) ? NULL : "out of memory";
    }
    if (why) {
        link_break(&stream->link, "%s", why);
        stream->link.notify(stream->link.owner, &stream->link, LINK_BROKEN);
        return;
    }
    socket_set(fd, IPPROTO_TCP, TCP_NODELAY, 1);
    socket_keep_alive(fd, KEEP_ALIVE_SECONDS);
    if (stream->ssl)
        continue_handshake(stream);
    else
        become_open(stream);
}

static void stream_open(struct link *link)
{
    struct stream_link *stream = (struct stream_link *)link;
    stream->written = stream->acknowledged = 0;
    dialer_start(&stream->dialer, stream->settings.url);
}

/* Takes all messages or none. What the socket has no room for waits in `unwritten`. */
static size_t stream_send(struct link *link, struct message_run messages)
{
    struct stream_link *stream = (struct stream_link *)link;
    if (stream->unwritten.len)
        return 0;
    struct bytes data = {messages.data, 0};
    for (size_t i = 0; i < messages.count; i++)
        data.len += messages.infos[i].length;
    data = bytes_skip(data, write_some(stream, data));
    if (data.len)
        buffer_put(&stream->unwritten, data.data, data.len);
    if (stream->unwritten.failed || stream->checkpoints.failed)
        link_break(link, "out of memory");
    return messages.count;
}

/* Advances stream->acknowledged over the TLS records that have wholly left the send queue. `unacknowledged`
 * is the length of that queue. */
static void pass_checkpoints(struct stream_link *stream, uint64_t unacknowledged)
{
    const struct checkpoint *checkpoints = (const struct checkpoint *)stream->checkpoints.data;
    uint64_t reached = BIO_number_written(SSL_get_wbio(stream->ssl)) - unacknowledged;
    size_t passed = 0;
    for (; passed < stream->checkpoints.len / sizeof *checkpoints && checkpoints[passed].encrypted <= reached;
         passed++)
        stream->acknowledged = checkpoints[passed].plain;
    buffer_cut(&stream->checkpoints, 0, passed * sizeof *checkpoints);
}

static struct link_progress stream_progress(struct link *link)
{
    struct stream_link *stream = (struct stream_link *)link;
    uint64_t before = stream->acknowledged;
    int unacknowledged;
    if (!stream->open || ioctl(stream->fd, SIOCOUTQ, &unacknowledged) < 0)
        return (struct link_progress){.acknowledged = before, .answering = false};
    if (stream->ssl)
        pass_checkpoints(stream, (uint64_t)unacknowledged);
    else if ((uint64_t)unacknowledged <= stream->written)
        stream->acknowledged = stream->written - (uint64_t)unacknowledged;
    if (stream->acknowledged > before)
        return (struct link_progress){.acknowledged = stream->acknowledged, .answering = true};

    /* Nothing new is acknowledged, so find out whether the peer is full or gone. A full peer still answers
     * each window probe, and each retransmission that it has no room for. */
    struct tcp_info info = tcp_info_of(stream->fd);
    bool last_sent_was_answered =
        info.tcpi_last_ack_recv <= info.tcpi_last_data_sent + info.tcpi_rtt / 1000 + 10;
    return (struct link_progress){.acknowledged = before,
                                  .answering =
                                      info.tcpi_unacked ? last_sent_was_answered : info.tcpi_probes < 2};
}

static void stream_close(struct link *link, bool orderly)
{
    struct stream_link *stream = (struct stream_link *)link;
    dialer_cancel(&stream->dialer);
    ev_io_stop(stream->loop, &stream->watcher);
    if (stream->open && orderly && !link->broken) {
        read_and_discard(stream); /* unread bytes would turn the close into a reset */
        if (stream->ssl && !link->broken)
            tls_send_close_notify(stream->ssl);
    } else if (stream->open) {
        socket_abort_on_close(stream->fd);
    }
    if (stream->fd >= 0)
        close(stream->fd);
    SSL_free(stream->ssl);
    tls_peer_free(&stream->tls_peer);
    buffer_free(&stream->unwritten);
    buffer_free(&stream->checkpoints);
    stream->ssl = NULL;
    stream->fd = -1;
    stream->open = false;
}

static void stream_free(struct link *link)
{
    stream_close(link, true);
    free(link);
}

void stream_link_recheck(struct link *link, const struct credentials *credentials)
{
    struct stream_link *stream = (struct stream_link *)link;
    stream->settings.credentials = credentials;
    tls_peer_recheck_link(&stream->tls_peer, credentials, link);
}

struct link *stream_link(struct ev_loop *loop, const struct link_settings *settings)
{
    static const struct link_ops ops = {
        .open = stream_open,
        .send = stream_send,
        .progress = stream_progress,
        .close = stream_close,
        .free = stream_free,
    };
    struct stream_link *stream = malloc(sizeof *stream);
    if (!stream)
        return NULL;
    *stream =
        (struct stream_link){.link = {.ops = &ops, .message_size = UINT16_MAX, .message_limit = UINT16_MAX},
                             .loop = loop,
                             .settings = *settings,
                             .fd = -1};
    dialer_init(&stream->dialer, loop, on_dialled);
    stream->dialer.resolver.source = settings->source;
    ev_init(&stream->watcher, on_socket);
    return &stream->link;
}
