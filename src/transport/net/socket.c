#include "weir/transport/net/socket.h"
#include "weir/transport/receiver.h"

#include <ctype.h>
#include <errno.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <unistd.h>

struct endpoint socket_endpoint(const union socket_address *address)
{
    if (address->any.sa_family == AF_INET)
        return (struct endpoint){ip_from_bytes((struct bytes){(const uint8_t *)&address->v4.sin_addr, 4}),
                                 ntohs(address->v4.sin_port)};
    return (struct endpoint){ip_unmapped((struct bytes){address->v6.sin6_addr.s6_addr, 16}),
                             ntohs(address->v6.sin6_port)};
}

static union socket_address socket_address_of(const struct ip_address *ip, uint16_t port)
{
    union socket_address address = {
        .v6 = {.sin6_family = ip->len == 4 ? AF_INET : AF_INET6, .sin6_port = htons(port)}};
    memcpy(ip->len == 4 ? (void *)&address.v4.sin_addr : (void *)&address.v6.sin6_addr, ip->bytes, ip->len);
    return address;
}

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

bool socket_resolve(const char *host, uint16_t port, bool numeric_only, struct address_list *list,
                    struct problem *problem)
{
    char service[8];
    snprintf(service, sizeof service, "%u", port);
    struct addrinfo hints = {.ai_socktype = SOCK_DGRAM, .ai_flags = numeric_only ? AI_NUMERICHOST : 0},
                    *found;
    errno = 0;
    int error = getaddrinfo(host, service, &hints, &found), cause = error == EAI_MEMORY ? ENOMEM : errno;
    list->count = 0;
    if (error) {
        /* A resolver that cannot open its files may just call the name unknown. */
        bool local = cause && (error == EAI_SYSTEM || error_is_shortage(cause));
        problem_set(problem, "cannot resolve %s: %s", host,
                    local ? errno_label(cause).text : gai_strerror(error));
        errno = cause;
        return false;
    }
    for (const struct addrinfo *each = found; each && list->count < ADDRESSES_MAX; each = each->ai_next)
        if (each->ai_addrlen <= sizeof list->addresses[0])
            memcpy(&list->addresses[list->count++], each->ai_addr, each->ai_addrlen);
    freeaddrinfo(found);
    return list->count || FAIL(problem, "%s has no address", host);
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

void socket_add_further(const struct url *url, struct address_list *list)
{
    for (size_t i = 0; i < url->further_count && list->count < ADDRESSES_MAX; i++)
        list->addresses[list->count++] = socket_address_of(&url->further[i], url->port);
}

bool socket_local_addresses(const struct url *url, struct address_list *list, struct problem *problem)
{
    if (!socket_resolve(url->host, url->port, false, list, problem))
        return false;
    /* For a name with both families, such as localhost, exporters most likely use IPv4. */
    for (size_t i = 1; i < list->count && list->addresses[0].any.sa_family != AF_INET; i++)
        if (list->addresses[i].any.sa_family == AF_INET)
            list->addresses[0] = list->addresses[i];
    list->count = 1;
    socket_add_further(url, list);
    return true;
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

/* -1 with errno. */
static int bound_socket(const union socket_address *address, bool ipv6_only, int type, bool shared)
{
    int fd = socket(address->any.sa_family, type | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -1;
    if (type == SOCK_STREAM) /* on UDP this would let two daemons share the port unnoticed */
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

    /* A shared socket would join another daemon's group, so one that is not shared tries the port first. */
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

bool error_is_shortage(int error)
{
    return error == EMFILE || error == ENFILE || error == ENOBUFS || error == ENOMEM;
}

struct label errno_label(int error)
{
    struct label scratch, label = label_of(strerror_r(error, scratch.text, sizeof scratch.text));
    label.text[0] = (char)tolower(label.text[0]);
    return label;
}

void watch(struct ev_loop *loop, ev_io *watcher, int fd, int events)
{
    if (ev_is_active(watcher) && watcher->fd == fd && (watcher->events & (EV_READ | EV_WRITE)) == events)
        return;
    ev_io_stop(loop, watcher);
    if (!events)
        return;
    ev_io_set(watcher, fd, events);
    ev_io_start(loop, watcher);
}

void timer_restart(struct ev_loop *loop, ev_timer *timer, mono_ms delay)
{
    ev_timer_stop(loop, timer);
    ev_timer_set(timer, mono_seconds(mono_max(delay, 0)), 0);
    ev_timer_start(loop, timer);
}

size_t address_list_find(const struct address_list *list, const union socket_address *address)
{
    size_t at = 0;
    while (at < list->count && memcmp(&list->addresses[at], address, socket_address_len(address)) != 0)
        at++;
    return at;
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
