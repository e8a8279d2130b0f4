/* Implements struct sctp_ops with usrsctp, an SCTP stack in user space. sctp_tunnel.c carries its packets. */
#include <usrsctp.h>

/* usrsctp puts a count before the list of chunk types, although its header does not declare one. */
#define CHUNK_LIST_OFFSET (sizeof(sctp_assoc_t) + sizeof(uint32_t))

#include "transport/sctp/sctp_api.h"
#include "transport/sctp/sctp_tunnel.h"
#include "weir/base/list.h"
#include "weir/transport/receiver.h"

#include <stdlib.h>

/* This is FreeBSD's option SCTP_GET_SNDBUF_USE, which usrsctp implements but does not declare. */
enum { GET_SEND_BUFFER_USE = 0x1101 };
struct send_buffer_use {
    sctp_assoc_t association;
    uint32_t sending, receiving;
};

/* Estimates of the memory that usrsctp needs for an association, and for each of its streams. */
enum { ASSOCIATION_BYTES = 8 << 10, STREAM_BYTES = 128 };

struct user_socket {
    struct sctp_socket socket; /* must be first, because the operations cast it */
    struct tunnel_user tunnel_user;
    struct ev_loop *loop;
    struct socket *handle; /* the socket of usrsctp */
    ev_timer ready_timer;  /* calls `ready`, which must not be called from inside the stack */
    bool paused, blocked;
    int error;                /* the last error that the tunnel reported, usually from ICMP */
    size_t association_bytes; /* the memory that an association needs before it has any data */
};

static struct socket *handle_of(const struct sctp_socket *socket)
{
    return ((const struct user_socket *)socket)->handle;
}

static bool set_option(struct sctp_socket *socket, int name, const void *value, size_t size)
{
    return usrsctp_setsockopt(handle_of(socket), IPPROTO_SCTP, name, value, (socklen_t)size) == 0;
}

static bool get_option(struct sctp_socket *socket, int name, void *value, socklen_t *size)
{
    return usrsctp_getsockopt(handle_of(socket), IPPROTO_SCTP, name, value, size) == 0;
}

static void on_ready_timer(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    struct user_socket *user = CONTAINER_OF(timer, struct user_socket, ready_timer);
    user->socket.ready(user->socket.owner);
}

static void schedule_ready(struct user_socket *user)
{
    if (!user->paused && !ev_is_active(&user->ready_timer))
        timer_restart(user->loop, &user->ready_timer, 0);
}

/* The tunnel calls this when the socket may have new events. */
static void notify(struct tunnel_user *tunnel_user, int error)
{
    struct user_socket *user = CONTAINER_OF(tunnel_user, struct user_socket, tunnel_user);
    if (error)
        user->error = error;
    size_t footprint = user->association_bytes + sctp_tunnel_received_cost(tunnel_user);
    bool has_grown = user->socket.metered && footprint > user->socket.footprint;
    user->socket.footprint = footprint;
    if (error || has_grown || user->blocked ||
        usrsctp_get_events(user->handle) & (SCTP_EVENT_READ | SCTP_EVENT_ERROR))
        schedule_ready(user);
}

static struct user_socket *user_socket_new(struct ev_loop *loop);
static void user_close(struct sctp_socket *socket, bool orderly);

static struct sctp_socket *user_accept(struct sctp_socket *socket, struct endpoint *from)
{
    struct user_socket *listener = (struct user_socket *)socket, *user = user_socket_new(listener->loop);
    struct sockaddr_conn address = {0};
    if (!user)
        return NULL;
    user->handle =
        usrsctp_accept(listener->handle, (struct sockaddr *)&address, &(socklen_t){sizeof address});
    int error = user->handle ? ECONNABORTED : errno;
    if (error != EAGAIN)
        schedule_ready(listener);
    if (user->handle && usrsctp_set_non_blocking(user->handle, 1) == 0 &&
        sctp_tunnel_join(&user->tunnel_user, &listener->tunnel_user, ntohs(address.sconn_port), from)) {
        user->association_bytes = listener->association_bytes;
        user->socket.footprint = user->association_bytes + sctp_tunnel_received_cost(&user->tunnel_user);
        schedule_ready(user);
        return &user->socket;
    }
    user_close(&user->socket, false);
    errno = error;
    return NULL;
}

static struct sctp_item user_receive(struct sctp_socket *socket, uint8_t *buffer)
{
    struct user_socket *user = (struct user_socket *)socket;
    struct sctp_rcvinfo info = {0};
    unsigned type = 0;
    int flags = 0;
    ssize_t got = usrsctp_recvv(user->handle, buffer, SCTP_READ_SIZE, NULL, &(socklen_t){0}, &info,
                                &(socklen_t){sizeof info}, &type, &flags);
    if (got < 0 && user->error)
        errno = user->error;
    struct sctp_item item = read_result(socket, buffer, got, flags, info.rcv_sid);
    /* The caller may stop before it has read everything, so it must be called again. */
    if (got > 0)
        schedule_ready(user);
    return item;
}

static int user_send(struct sctp_socket *socket, struct bytes message, struct sctp_send_options options)
{
    struct user_socket *user = (struct user_socket *)socket;
    struct sctp_sendv_spa parameters = send_parameters(options);
    ssize_t sent = usrsctp_sendv(user->handle, message.data, message.len, NULL, 0, &parameters,
                                 sizeof parameters, SCTP_SENDV_SPA, 0);
    user->blocked = sent < 0 && errno == EAGAIN;
    return sent < 0 ? errno : 0;
}

static bool user_backlog(struct sctp_socket *socket, struct sctp_backlog *backlog)
{
    struct send_buffer_use use = {0};
    if (!get_option(socket, GET_SEND_BUFFER_USE, &use, &(socklen_t){sizeof use}))
        return false;
    *backlog = (struct sctp_backlog){.bytes = use.sending, .behind_gap = use.receiving};
    return read_status(socket, backlog);
}

static void user_pause(struct sctp_socket *listener, bool paused)
{
    struct user_socket *user = (struct user_socket *)listener;
    user->paused = paused;
    sctp_tunnel_drain(&user->tunnel_user);
    ev_timer_stop(user->loop, &user->ready_timer);
    schedule_ready(user);
}

static void user_close(struct sctp_socket *socket, bool orderly)
{
    struct user_socket *user = (struct user_socket *)socket;
    sctp_tunnel_leave(&user->tunnel_user, orderly && socket->ending <= SCTP_PEER_CLOSING &&
                                              user->tunnel_user.peer &&
                                              user_backlog(socket, &(struct sctp_backlog){0}));
    ev_timer_stop(user->loop, &user->ready_timer);
    if (user->handle && !orderly)
        usrsctp_setsockopt(user->handle, SOL_SOCKET, SO_LINGER, &(struct linger){.l_onoff = 1},
                           sizeof(struct linger));
    if (user->handle)
        usrsctp_close(user->handle);
    free(user);
}

static struct user_socket *user_socket_new(struct ev_loop *loop)
{
    static const struct sctp_ops ops = {
        .accept = user_accept,
        .receive = user_receive,
        .send = user_send,
        .backlog = user_backlog,
        .peer_authenticates = peer_authenticates,
        .change_key = change_key,
        .pause = user_pause,
        .close = user_close,
    };
    struct user_socket *user = malloc(sizeof *user);
    if (!user)
        return NULL;
    *user = (struct user_socket){.socket.ops = &ops, .tunnel_user.notify = notify, .loop = loop};
    ev_init(&user->ready_timer, on_ready_timer);
    return user;
}

static struct sockaddr_conn virtual_address(uint16_t port)
{
    return (struct sockaddr_conn){
        .sconn_family = AF_CONN, .sconn_port = htons(port), .sconn_addr = sctp_tunnel_address()};
}

static bool open_handle(struct user_socket *user, const struct sctp_request *request, struct problem *problem)
{
    struct sockaddr_conn own = virtual_address(sctp_tunnel_own_port(&user->tunnel_user));
    const int size = SOCKET_BUFFER;
    user->association_bytes = ASSOCIATION_BYTES + request->tuning->streams * STREAM_BYTES;
    user->handle = usrsctp_socket(AF_CONN, SOCK_STREAM, IPPROTO_SCTP, NULL, NULL, 0, NULL);
    /* SCTP_SS_FIRST_COME sends messages in the order given, whatever their streams. Only then does the
     * backlog tell which messages are acknowledged. */
    if (!user->handle || usrsctp_set_non_blocking(user->handle, 1) < 0 ||
        usrsctp_setsockopt(user->handle, SOL_SOCKET, SO_SNDBUF, &size, sizeof size) < 0 ||
        usrsctp_setsockopt(user->handle, SOL_SOCKET, SO_RCVBUF, &size, sizeof size) < 0 ||
        !SET_OPTION(&user->socket, SCTP_PLUGGABLE_SS, struct sctp_assoc_value,
                    .assoc_value = SCTP_SS_FIRST_COME) ||
        usrsctp_bind(user->handle, (struct sockaddr *)&own, sizeof own) < 0)
        return FAIL(problem, "usrsctp: %s", errno_label(errno).text);

    /* There is only one path, and while it counts as down, nothing is sent on it until the next heartbeat. So
     * the path must not fail before the association does. */
    struct sctp_tuning tuning = *request->tuning;
    struct sctp_request single_path = *request;
    tuning.path_retransmissions = size_max(tuning.path_retransmissions, tuning.retransmissions);
    single_path.tuning = &tuning;
    return configure_socket(&user->socket, &single_path, problem);
}

/* Connects to `address`, or listens if it is NULL. */
static bool listen_or_connect(struct user_socket *user, const struct sctp_request *request,
                              const union socket_address *address, struct problem *problem)
{
    if (!(address ? sctp_tunnel_connect(&user->tunnel_user, request, address, problem)
                  : sctp_tunnel_listen(&user->tunnel_user, request, problem)) ||
        !open_handle(user, request, problem))
        return false;
    struct sockaddr_conn peer = virtual_address(address ? sctp_tunnel_peer_port(&user->tunnel_user) : 0);
    int result = address ? usrsctp_connect(user->handle, (struct sockaddr *)&peer, sizeof peer)
                         : usrsctp_listen(user->handle, SOMAXCONN);
    return result == 0 || errno == EINPROGRESS || FAIL(problem, "usrsctp: %s", errno_label(errno).text);
}

struct sctp_socket *user_sctp_connect(const struct sctp_request *request, const union socket_address *address,
                                      struct problem *problem)
{
    struct user_socket *user = user_socket_new(request->loop);
    if (user && listen_or_connect(user, request, address, problem))
        return &user->socket;
    if (user)
        user_close(&user->socket, false);
    else
        problem_set(problem, "out of memory");
    return NULL;
}

struct sctp_socket *user_sctp_listen(const struct sctp_request *request, struct problem *problem)
{
    return user_sctp_connect(request, NULL, problem);
}
