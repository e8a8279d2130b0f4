/* Binds sockets, sets their options, and explains their errors to the operator. */
#include "weir/transport/net/socket.h"

#include "weir/transport/net/errors.h"
#include "weir/transport/receiver.h"

#include <errno.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <unistd.h>

bool socket_send_from(int fd, const struct ip_address *source, uint16_t port)
{
    union socket_address local = socket_address_of(source, port);
    return !source->len || bind(fd, &local.any, socket_address_len(&local)) == 0;
}

struct label socket_explain_connect(int error, const struct ip_address *source)
{
    struct label label = errno_label(error);
    if (source->len && error == EADDRNOTAVAIL)
        snprintf(label.text, sizeof label.text, "%.46s is not an address of this host (source)",
                 ip_label(source).text);
    return label;
}

void socket_explain_bind(int error, const struct url *url, struct problem *problem)
{
    problem->in_use = error == EADDRINUSE;
    if (error == EADDRINUSE)
        problem_set(problem, "port %u is already in use", url->port);
    else if (error == EADDRNOTAVAIL)
        problem_set(problem, "%s is not an address of this host",
                    url->further_count ? "one of them" : url->host);
    else if (error == EACCES)
        problem_set(problem, "port %u needs root or CAP_NET_BIND_SERVICE", url->port);
    else
        problem_set(problem, "%s", errno_label(error).text);
}

void socket_widen_receive_buffer(int fd)
{
    enum { WANTED = 16 << 20 };
    if (!socket_set(fd, SOL_SOCKET, SO_RCVBUFFORCE, WANTED))
        socket_set(fd, SOL_SOCKET, SO_RCVBUF, WANTED);
}

void socket_abort_on_close(int fd)
{
    setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){.l_onoff = 1}, sizeof(struct linger));
}

/* Returns a new, bound socket. Returns -1 on failure, and sets errno. */
static int bound_socket(const union socket_address *address, bool ipv6_only, int type, bool shared)
{
    int fd = socket(address->any.sa_family, type | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -1;
    /* On UDP, SO_REUSEADDR would let two daemons bind the same port without noticing. */
    if (type == SOCK_STREAM)
        socket_set(fd, SOL_SOCKET, SO_REUSEADDR, 1);
    if (shared)
        socket_set(fd, SOL_SOCKET, SO_REUSEPORT, 1);
    if (address->any.sa_family == AF_INET6)
        socket_set(fd, IPPROTO_IPV6, IPV6_V6ONLY, ipv6_only);
    if (bind(fd, &address->any, socket_address_len(address)) == 0)
        return fd;
    int error = errno;
    close(fd);
    errno = error;
    return -1;
}

int socket_bind(const struct receiver_settings *settings, int type, struct problem *problem)
{
    struct address_list list;
    if (!socket_local_addresses(settings->url, &list, problem))
        return -1;
    bool shared = settings->reuseport.count > 1, first = !settings->reuseport.index;

    /* A socket with SO_REUSEPORT would silently join another daemon's group. So the first socket of a group
     * tries the port without that option first. */
    int fd = bound_socket(list.addresses, settings->ipv6_only, type, !first);
    if (fd >= 0 && shared && first) {
        close(fd);
        fd = bound_socket(list.addresses, settings->ipv6_only, type, true);
    }
    if (fd >= 0 && (type != SOCK_STREAM || listen(fd, SOMAXCONN) == 0) &&
        (!shared || !first || reuseport_attach(fd, settings->reuseport)))
        return fd;
    socket_explain_bind(errno, settings->url, problem);
    if (fd >= 0)
        close(fd);
    return -1;
}

bool socket_set(int fd, int level, int option, int value)
{
    return setsockopt(fd, level, option, &value, sizeof value) == 0;
}

int socket_error(int fd)
{
    int error = 0;
    return getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){sizeof error}) == 0 ? error : errno;
}

void socket_keep_alive(int fd, int seconds)
{
    socket_set(fd, SOL_SOCKET, SO_KEEPALIVE, 1);
    socket_set(fd, IPPROTO_TCP, TCP_KEEPIDLE, seconds / 2);
    socket_set(fd, IPPROTO_TCP, TCP_KEEPINTVL, seconds / 6);
    socket_set(fd, IPPROTO_TCP, TCP_KEEPCNT, 3);
}

void socket_add_control(struct msghdr *header, int level, int type, const void *value, size_t size)
{
    struct cmsghdr *control =
        memset((char *)header->msg_control + header->msg_controllen, 0, CMSG_SPACE(size));
    control->cmsg_len = CMSG_LEN(size);
    control->cmsg_level = level;
    control->cmsg_type = type;
    memcpy(CMSG_DATA(control), value, size);
    header->msg_controllen += CMSG_SPACE(size);
}

void socket_add_source(struct msghdr *header, struct bytes address)
{
    struct in_pktinfo v4 = {0};
    struct in6_pktinfo v6 = {0};
    memcpy(address.len == 4 ? (void *)&v4.ipi_spec_dst : (void *)&v6.ipi6_addr, address.data, address.len);
    if (address.len == 4)
        socket_add_control(header, IPPROTO_IP, IP_PKTINFO, &v4, sizeof v4);
    else
        socket_add_control(header, IPPROTO_IPV6, IPV6_PKTINFO, &v6, sizeof v6);
}
