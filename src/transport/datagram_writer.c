#include "weir/transport/datagram_writer.h"

#include <errno.h>
#include <netinet/udp.h>
#include <stdalign.h>
#include <unistd.h>

enum { WRITES_MAX = 64, SEGMENTS_MAX = 64, SEGMENTED_BYTES_MAX = 65000, PATH_SIZE_MAX = 1452 };

/* Returns an error number. */
static int connect_to(struct datagram_writer *writer, const union socket_address *to)
{
    writer->ipv6 = to->any.sa_family == AF_INET6;
    writer->fd = socket(to->any.sa_family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (writer->fd < 0)
        return errno;
    socket_set(writer->fd, SOL_SOCKET, SO_SNDBUF, 4 << 20);
    writer->segmenting = socket_set(writer->fd, SOL_UDP, UDP_SEGMENT, 0);

    union socket_address local = {
        .v6 = {.sin6_family = to->any.sa_family, .sin6_port = htons(writer->local_port)}};
    if (writer->local_port && bind(writer->fd, &local.any, socket_address_len(&local)) < 0)
        writer->local_port = 0;
    if (connect(writer->fd, &to->any, socket_address_len(to)) < 0 ||
        getsockname(writer->fd, &local.any, &(socklen_t){sizeof local}) < 0) {
        int error = errno;
        datagram_writer_close(writer);
        return error;
    }
    writer->local_port = socket_endpoint(&local).port;
    return 0;
}

bool datagram_writer_dial(struct datagram_writer *writer, const struct resolver *resolved, size_t *turn,
                          struct link *link)
{
    int error = 0;
    for (size_t i = 0; i < resolved->found.count; i++, ++*turn)
        if (!(error = connect_to(writer, &resolved->found.addresses[*turn % resolved->found.count])))
            return true;
    link_break(link, "%s", error ? errno_label(error).text : resolved->why.text);
    return false;
}

void datagram_writer_close(struct datagram_writer *writer)
{
    if (writer->fd >= 0)
        close(writer->fd);
    writer->fd = -1;
}

size_t datagram_writer_path_size(const struct datagram_writer *writer)
{
    int mtu = 1280;
    getsockopt(writer->fd, writer->ipv6 ? IPPROTO_IPV6 : IPPROTO_IP, writer->ipv6 ? IPV6_MTU : IP_MTU, &mtu,
               &(socklen_t){sizeof mtu});
    return size_min(size_max((size_t)mtu, 552) - (writer->ipv6 ? 48 : 28), PATH_SIZE_MAX);
}

size_t datagram_writer_limit(const struct datagram_writer *writer)
{
    return writer->ipv6 ? 65527 : 65507;
}

bool datagram_error_is_fatal(int error)
{
    return error && error != EAGAIN && error != EMSGSIZE;
}

/* One system call's worth. Each write is one datagram, or a run that the kernel cuts into equal ones. */
struct writes {
    struct mmsghdr headers[WRITES_MAX];
    struct iovec vectors[WRITES_MAX];
    struct {
        alignas(struct cmsghdr) char bytes[CMSG_SPACE(sizeof(uint16_t))];
    } controls[WRITES_MAX];
    size_t datagrams[WRITES_MAX];
    unsigned count;
};

static void add_write(struct writes *writes, struct message_run *rest, bool segmenting)
{
    size_t segment = rest->infos[0].length, size = segment, count = 1;
    /* Only the last segment may be shorter. */
    while (segmenting && count < size_min(rest->count, SEGMENTS_MAX) && size == count * segment &&
           rest->infos[count].length <= segment && size + rest->infos[count].length <= SEGMENTED_BYTES_MAX)
        size += rest->infos[count++].length;

    unsigned i = writes->count++;
    struct msghdr *header = &writes->headers[i].msg_hdr;
    writes->vectors[i] = (struct iovec){(void *)rest->data, size};
    writes->datagrams[i] = count;
    *header = (struct msghdr){.msg_iov = &writes->vectors[i], .msg_iovlen = 1};
    if (count > 1) {
        header->msg_control = memset(&writes->controls[i], 0, sizeof writes->controls[i]);
        header->msg_controllen = sizeof writes->controls[i];
        struct cmsghdr *control = header->msg_control;
        control->cmsg_level = SOL_UDP;
        control->cmsg_type = UDP_SEGMENT;
        control->cmsg_len = CMSG_LEN(sizeof(uint16_t));
        memcpy(CMSG_DATA(control), &(uint16_t){(uint16_t)segment}, sizeof(uint16_t));
    }
    *rest = (struct message_run){rest->data + size, rest->infos + count, rest->count - count};
}

static size_t send_all(struct datagram_writer *writer, struct message_run datagrams, int *error)
{
    size_t total = datagrams.count;
    for (int retries = 2; datagrams.count;) {
        struct writes writes;
        writes.count = 0;
        for (struct message_run rest = datagrams; rest.count && writes.count < WRITES_MAX;)
            add_write(&writes, &rest, writer->segmenting);

        /* sendmmsg swallows an error that follows a success; the next call meets it again if it lasts. */
        int sent = sendmmsg(writer->fd, writes.headers, writes.count, 0);
        *error = sent >= 0 ? 0 : errno == ENOBUFS || errno == ENOMEM ? EAGAIN : errno;
        for (int i = 0; i < sent; i++)
            datagrams = (struct message_run){datagrams.data + writes.vectors[i].iov_len,
                                             datagrams.infos + writes.datagrams[i],
                                             datagrams.count - writes.datagrams[i]};
        if (writes.datagrams[0] > 1 && (*error == EINVAL || *error == EIO || *error == EMSGSIZE))
            writer->segmenting = false; /* segments above the MTU, or a device that cannot checksum them */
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
