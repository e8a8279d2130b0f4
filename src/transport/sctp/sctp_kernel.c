/* Implements struct sctp_ops with the SCTP stack of the Linux kernel, through lksctp-tools. */
#include <netinet/in.h>

#include <netinet/sctp.h>

#define CHUNK_LIST_OFFSET offsetof(struct sctp_authchunks, gauth_chunks)

#include "transport/sctp/sctp_api.h"
#include "weir/base/list.h"

#include <linux/sock_diag.h>
#include <stdlib.h>
#include <unistd.h>

/* The kernel charges each chunk for a socket buffer and a chunk structure. Together they exceed this many
 * bytes on any Linux. */
enum { MESSAGE_OVERHEAD = 512 };

struct kernel_socket {
    struct sctp_socket socket; /* must be first, because the operations cast it */
    struct ev_loop *loop;
    int fd;
    ev_io watcher;
};

static int fd_of(const struct sctp_socket *socket)
{
    return ((const struct kernel_socket *)socket)->fd;
}

static bool set_option(struct sctp_socket *socket, int name, const void *value, size_t size)
{
    return setsockopt(fd_of(socket), IPPROTO_SCTP, name, value, (socklen_t)size) == 0;
}

static bool get_option(struct sctp_socket *socket, int name, void *value, socklen_t *size)
{
    return getsockopt(fd_of(socket), IPPROTO_SCTP, name, value, size) == 0;
}

bool kernel_sctp_exists(void)
{
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, IPPROTO_SCTP);
    if (fd < 0)
        return errno != EPROTONOSUPPORT && errno != ESOCKTNOSUPPORT && errno != EPERM && errno != EINVAL;
    close(fd);
    return true;
}

static void on_socket(struct ev_loop *loop, ev_io *watcher, int events)
{
    struct kernel_socket *kernel = CONTAINER_OF(watcher, struct kernel_socket, watcher);
    if (events & EV_WRITE)
        watch(loop, watcher, kernel->fd, EV_READ);
    kernel->socket.ready(kernel->socket.owner);
}

static struct sctp_socket *kernel_socket_new(struct ev_loop *loop, int fd);

static struct sctp_socket *kernel_accept(struct sctp_socket *listener, struct endpoint *from)
{
    union socket_address address = {0};
    int fd =
        accept4(fd_of(listener), &address.any, &(socklen_t){sizeof address}, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (fd < 0)
        return NULL;
    *from = socket_endpoint(&address);
    return kernel_socket_new(((struct kernel_socket *)listener)->loop, fd);
}

static struct sctp_item kernel_receive(struct sctp_socket *socket, uint8_t *buffer)
{
    struct sctp_rcvinfo info = {0};
    unsigned type = 0;
    int flags = 0;
    ssize_t got = sctp_recvv(fd_of(socket), &(struct iovec){buffer, SCTP_READ_SIZE}, 1, NULL, NULL, &info,
                             &(socklen_t){sizeof info}, &type, &flags);
    return read_result(socket, buffer, got, flags, info.rcv_sid);
}

static int kernel_send(struct sctp_socket *socket, struct bytes message, struct sctp_send_options options)
{
    struct kernel_socket *kernel = (struct kernel_socket *)socket;
    struct sctp_sendv_spa parameters = send_parameters(options);
    if (sctp_sendv(kernel->fd, &(struct iovec){(void *)message.data, message.len}, 1, NULL, 0, &parameters,
                   sizeof parameters, SCTP_SENDV_SPA, MSG_NOSIGNAL) >= 0)
        return 0;
    int error = errno;
    if (error == EAGAIN)
        watch(kernel->loop, &kernel->watcher, kernel->fd, EV_READ | EV_WRITE);
    return error;
}

/* SCTP has no SIOCOUTQ. The closest measure of the backlog is the memory that the send queue holds. */
static bool kernel_backlog(struct sctp_socket *socket, struct sctp_backlog *backlog)
{
    uint32_t memory[SK_MEMINFO_VARS] = {0};
    if (getsockopt(fd_of(socket), SOL_SOCKET, SO_MEMINFO, memory, &(socklen_t){sizeof memory}) < 0)
        return false;
    /* Linux sends no notification when it abandons a message that it has already transmitted, so we read its
     * counters. */
    struct sctp_prstatus status = {.sprstat_policy = SCTP_PR_SCTP_TTL};
    get_option(socket, SCTP_PR_ASSOC_STATUS, &status, &(socklen_t){sizeof status});
    *backlog =
        (struct sctp_backlog){.bytes = memory[SK_MEMINFO_WMEM_QUEUED],
                              .abandoned = status.sprstat_abandoned_sent + status.sprstat_abandoned_unsent};
    return read_status(socket, backlog);
}

static void kernel_pause(struct sctp_socket *listener, bool paused)
{
    struct kernel_socket *kernel = (struct kernel_socket *)listener;
    watch(kernel->loop, &kernel->watcher, kernel->fd, paused ? 0 : EV_READ);
}

static void kernel_close(struct sctp_socket *socket, bool orderly)
{
    struct kernel_socket *kernel = (struct kernel_socket *)socket;
    ev_io_stop(kernel->loop, &kernel->watcher);
    /* close() alone aborts the association if anything is unread, even a notification. */
    if (orderly)
        shutdown(kernel->fd, SHUT_WR);
    else
        socket_abort_on_close(kernel->fd);
    close(kernel->fd);
    free(kernel);
}

/* Takes ownership of `fd`. If memory runs out, it closes `fd`, sets errno and returns NULL. */
static struct sctp_socket *kernel_socket_new(struct ev_loop *loop, int fd)
{
    static const struct sctp_ops ops = {
        .accept = kernel_accept,
        .receive = kernel_receive,
        .send = kernel_send,
        .backlog = kernel_backlog,
        .peer_authenticates = peer_authenticates,
        .change_key = change_key,
        .pause = kernel_pause,
        .close = kernel_close,
    };
    struct kernel_socket *kernel = malloc(sizeof *kernel);
    if (!kernel) {
        close(fd);
        errno = ENOMEM;
        return NULL;
    }
    *kernel = (struct kernel_socket){
        .socket = {.ops = &ops, .message_overhead = MESSAGE_OVERHEAD}, .loop = loop, .fd = fd};
    ev_init(&kernel->watcher, on_socket);
    watch(loop, &kernel->watcher, fd, EV_READ);
    return &kernel->socket;
}

/* lksctp expects addresses without padding between them, each with the size of its own family. */
struct packed_addresses {
    union socket_address room[ADDRESSES_MAX];
    int family; /* AF_INET6 if any address is IPv6, because such a socket takes both families */
};

static struct packed_addresses pack_addresses(const struct address_list *list)
{
    struct packed_addresses packed = {.family = AF_INET};
    for (size_t i = 0, at = 0; i < list->count; at += socket_address_len(&list->addresses[i++])) {
        memcpy((char *)packed.room + at, &list->addresses[i], socket_address_len(&list->addresses[i]));
        if (list->addresses[i].any.sa_family == AF_INET6)
            packed.family = AF_INET6;
    }
    return packed;
}

static struct sctp_socket *open_socket(const struct sctp_request *request, int family,
                                       struct problem *problem)
{
    int fd = socket(family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, IPPROTO_SCTP);
    struct sctp_socket *opened = fd < 0 ? NULL : kernel_socket_new(request->loop, fd);
    if (!opened) {
        problem_set(problem, "%s", errno_label(errno).text);
        return NULL;
    }
    socket_set(fd, SOL_SOCKET, SO_SNDBUF, SOCKET_BUFFER);
    socket_set(fd, SOL_SOCKET, SO_RCVBUF, SOCKET_BUFFER);
    if (family == AF_INET6)
        socket_set(fd, IPPROTO_IPV6, IPV6_V6ONLY, request->ipv6_only && !request->url->further_count);
    if (configure_socket(opened, request, problem))
        return opened;
    kernel_close(opened, false);
    return NULL;
}

struct sctp_socket *kernel_sctp_listen(const struct sctp_request *request, struct problem *problem)
{
    struct address_list list;
    if (!socket_local_addresses(request->url, &list, problem))
        return NULL;
    struct packed_addresses packed = pack_addresses(&list);
    struct sctp_socket *listener = open_socket(request, packed.family, problem);
    if (!listener)
        return NULL;
    socket_set(fd_of(listener), SOL_SOCKET, SO_REUSEADDR, 1);
    if (sctp_bindx(fd_of(listener), &packed.room->any, (int)list.count, SCTP_BINDX_ADD_ADDR) == 0 &&
        listen(fd_of(listener), SOMAXCONN) == 0)
        return listener;
    socket_explain_bind(errno, request->url, problem);
    kernel_close(listener, false);
    return NULL;
}

struct sctp_socket *kernel_sctp_connect(const struct sctp_request *request,
                                        const struct address_list *addresses, struct problem *problem)
{
    struct packed_addresses packed = pack_addresses(addresses);
    struct sctp_socket *socket = open_socket(request, packed.family, problem);
    if (!socket)
        return NULL;
    /* This notification only wakes the link, so that it reads the backlog when all is acknowledged. */
    SET_OPTION(socket, SCTP_EVENT, struct sctp_event, .se_type = SCTP_SENDER_DRY_EVENT, .se_on = 1);
    if (socket_send_from(fd_of(socket), &request->source, 0) &&
        (sctp_connectx(fd_of(socket), &packed.room->any, (int)addresses->count, NULL) == 0 ||
         errno == EINPROGRESS))
        return socket;
    problem_set(problem, "%s", socket_explain_connect(errno, &request->source).text);
    kernel_close(socket, false);
    return NULL;
}
