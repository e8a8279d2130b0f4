/* Sends datagrams with sendmmsg, and with UDP segmentation offload where the path allows it. */
#include "transport/net/datagram_writer.h"

#include "weir/transport/link_settings.h"
#include "weir/transport/net/errors.h"
#include "weir/transport/net/socket.h"

#include <errno.h>
#include <netinet/udp.h>
#include <stdalign.h>
#include <unistd.h>

enum { WRITES_MAX = 64, SEGMENTS_MAX = 64, SEGMENTED_BYTES_MAX = 65000, PATH_SIZE_MAX = 1452 };

bool socket_make_transparent(int fd, bool ipv6)
{
    return ipv6 ? socket_set(fd, IPPROTO_IPV6, IPV6_TRANSPARENT, 1)
                : socket_set(fd, IPPROTO_IP, IP_TRANSPARENT, 1);
}

/* Opens and binds a new socket, on the previous local port if that is free. Returns false on failure, and
 * sets errno. */
static bool open_socket(struct datagram_writer *writer, const struct ip_address *source)
{
    datagram_writer_close(writer);
    writer->fd = socket(writer->peer.any.sa_family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (writer->fd < 0)
        return false;
    socket_set(writer->fd, SOL_SOCKET, SO_SNDBUF, 4 << 20);
    writer->segmenting = socket_set(writer->fd, SOL_UDP, UDP_SEGMENT, 0);
    /* Without this option, Linux reports a closed port, but not a host that is off. */
    socket_set(writer->fd, writer->ipv6 ? IPPROTO_IPV6 : IPPROTO_IP, writer->ipv6 ? IPV6_RECVERR : IP_RECVERR,
               1);
    struct ip_address local = source->len ? *source : (struct ip_address){.len = writer->ipv6 ? 16 : 4};
    return (writer->local_port && socket_send_from(writer->fd, &local, writer->local_port)) ||
           socket_send_from(writer->fd, &local, 0);
}

/* Opens the socket for messages that each have their own source address. It is not connected, because a
 * connected socket gets only the ICMP errors about its own address. */
static bool open_for_any_source(struct datagram_writer *writer)
{
    if (!open_socket(writer, &(struct ip_address){0}))
        return false;
    socket_make_transparent(writer->fd, writer->ipv6);
    /* Without this option, Linux refuses an IPv6 address that is local only by a route. */
    if (writer->ipv6)
        socket_set(writer->fd, IPPROTO_IPV6, IPV6_FREEBIND, 1);
    return true;
}

/* Returns 0 or an error number. */
static int connect_to(struct datagram_writer *writer, const union socket_address *to,
                      const struct ip_address *source)
{
    union socket_address local = {0};
    writer->peer = *to;
    writer->ipv6 = to->any.sa_family == AF_INET6;
    writer->mtu = 1280;
    bool ok = open_socket(writer, source) && connect(writer->fd, &to->any, socket_address_len(to)) == 0;
    if (ok && writer->source_by_message) {
        /* Only a connected socket knows the MTU, so read it before that socket is replaced. */
        datagram_writer_path_size(writer);
        ok = open_for_any_source(writer);
    }
    if (!ok || getsockname(writer->fd, &local.any, &(socklen_t){sizeof local}) < 0) {
        int error = errno;
        datagram_writer_close(writer);
        return error;
    }
    writer->local_port = socket_endpoint(&local).port;
    return 0;
}

bool datagram_writer_dial(struct datagram_writer *writer, const struct resolver *resolved,
                          size_t *address_index, struct link *link)
{
    int error = 0;
    for (size_t i = 0; i < resolved->found.count; i++, ++*address_index)
        if (!(error = connect_to(writer, &resolved->found.addresses[*address_index % resolved->found.count],
                                 &resolved->source)))
            return true;
    link_break(link, "%s",
               error ? socket_explain_connect(error, &resolved->source).text : resolved->why.text);
    errno = error;
    return false;
}

void datagram_writer_close(struct datagram_writer *writer)
{
    if (writer->fd >= 0)
        close(writer->fd);
    writer->fd = -1;
}

size_t datagram_writer_path_size(struct datagram_writer *writer)
{
    getsockopt(writer->fd, writer->ipv6 ? IPPROTO_IPV6 : IPPROTO_IP, writer->ipv6 ? IPV6_MTU : IP_MTU,
               &writer->mtu, &(socklen_t){sizeof writer->mtu});
    /* The IP and UDP headers take 48 bytes with IPv6, and 28 with IPv4. */
    return size_min(size_max((size_t)writer->mtu, 552) - (writer->ipv6 ? 48 : 28), PATH_SIZE_MAX);
}

size_t datagram_writer_limit(const struct datagram_writer *writer)
{
    return writer->ipv6 ? 65527 : 65507;
}

int datagram_writer_receive(struct datagram_writer *writer, uint8_t *datagram, size_t *size)
{
    ssize_t got = recv(writer->fd, datagram, *size, 0);
    int error = got < 0 ? errno : 0;
    *size = got < 0 ? 0 : (size_t)got;
    /* IP_RECVERR also queues a report of each error. Drop the reports, or the socket stays readable. */
    while (got < 0 && recv(writer->fd, datagram, 1, MSG_ERRQUEUE) >= 0)
        continue;
    return error;
}

bool datagram_error_is_fatal(int error)
{
    return error && error != EAGAIN && error != EMSGSIZE && !error_is_shortage(error);
}

/* The arguments of one sendmmsg. Each write is one datagram, or several that the kernel cuts apart at equal
 * distances. */
struct writes {
    struct mmsghdr headers[WRITES_MAX];
    struct iovec vectors[WRITES_MAX];
    struct {
        alignas(
            struct cmsghdr) char bytes[CMSG_SPACE(sizeof(uint16_t)) + CMSG_SPACE(sizeof(struct in6_pktinfo))];
    } controls[WRITES_MAX];
    size_t datagrams[WRITES_MAX]; /* how many each write holds */
    unsigned count;
};

/* Makes one write from as many leading messages of `rest` as can go together, and removes them from
 * `rest`. */
static void add_write(struct datagram_writer *writer, struct writes *writes, struct message_run *rest)
{
    const struct ip_address *source = &rest->infos[0].source;
    size_t segment = rest->infos[0].length, size = segment, count = 1;
    /* Only the last segment may be shorter. */
    while (writer->segmenting && count < size_min(rest->count, SEGMENTS_MAX) && size == count * segment &&
           rest->infos[count].length <= segment && size + rest->infos[count].length <= SEGMENTED_BYTES_MAX &&
           (!writer->source_by_message || memcmp(&rest->infos[count].source, source, sizeof *source) == 0))
        size += rest->infos[count++].length;

    unsigned i = writes->count++;
    struct msghdr *header = &writes->headers[i].msg_hdr;
    writes->vectors[i] = (struct iovec){(void *)rest->data, size};
    writes->datagrams[i] = count;
    *header =
        (struct msghdr){.msg_iov = &writes->vectors[i], .msg_iovlen = 1, .msg_control = &writes->controls[i]};
    if (count > 1)
        socket_add_control(header, SOL_UDP, UDP_SEGMENT, &(uint16_t){(uint16_t)segment}, sizeof(uint16_t));
    if (writer->source_by_message) {
        header->msg_name = &writer->peer;
        header->msg_namelen = socket_address_len(&writer->peer);
        if (source->len == (writer->ipv6 ? 16 : 4))
            socket_add_source(header, ip_bytes(source));
    }
    *rest = (struct message_run){rest->data + size, rest->infos + count, rest->count - count};
}

/* Returns how many datagrams were sent. Sets `*error` to 0, to EAGAIN if the socket is full, or to a fatal
 * error. */
static size_t send_all(struct datagram_writer *writer, struct message_run datagrams, int *error)
{
    size_t total = datagrams.count;
    for (int retries = 2; datagrams.count;) {
        struct writes writes;
        writes.count = 0;
        for (struct message_run rest = datagrams; rest.count && writes.count < WRITES_MAX;)
            add_write(writer, &writes, &rest);

        /* sendmmsg does not report an error that follows a success. If the error lasts, the next call meets
         * it again. */
        int sent = sendmmsg(writer->fd, writes.headers, writes.count, 0);
        *error = sent >= 0 ? 0 : errno == ENOBUFS || errno == ENOMEM ? EAGAIN : errno;
        for (int i = 0; i < sent; i++)
            datagrams = (struct message_run){datagrams.data + writes.vectors[i].iov_len,
                                             datagrams.infos + writes.datagrams[i],
                                             datagrams.count - writes.datagrams[i]};
        /* Segmenting fails if the segments exceed the MTU, or if the device cannot checksum them. */
        if (writes.datagrams[0] > 1 && (*error == EINVAL || *error == EIO || *error == EMSGSIZE))
            writer->segmenting = false;
        else if (*error && (*error != EMSGSIZE || !retries--))
            return total - datagrams.count;
    }
    *error = socket_error(writer->fd);
    if (*error == EMSGSIZE)
        *error = 0;
    return total;
}

size_t datagram_writer_send(struct datagram_writer *writer, struct message_run datagrams, struct link *link)
{
    int error = 0;
    size_t sent = send_all(writer, datagrams, &error);
    if (error && error != EAGAIN)
        link_break(link, "%s", errno_label(error).text);
    return sent;
}
