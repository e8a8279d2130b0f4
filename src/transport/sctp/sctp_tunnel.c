/* Moves packets between usrsctp and the network, translates their ports, and runs the timers of usrsctp. */
#include "transport/sctp/sctp_tunnel.h"

#include "transport/sctp/sctp_peer_table.h"
#include "transport/sctp/sctp_port_lock.h"
#include "transport/tls/library_clock.h"
#include "transport/transport_ops.h"

#include <assert.h>
#include <errno.h>
#include <linux/filter.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/random.h>
#include <unistd.h>
#include <usrsctp.h>

enum {
    HEADER_LEN = 12, /* the common header: source port, destination port, tag, checksum */
    CHECKSUM_OFFSET = 8,
    CHUNK_HEADER_LEN = 4,
    PACKET_OVERHEAD = 2560, /* the stack allocates its buffers in units of 2 KiB */
    CHUNK_OVERHEAD = 768,
    TICK_MS = 20,
    TICKS_PER_NOTIFY = 5, /* how often every socket is told to check for events */
    LINGER_MS = 1000,     /* how long a tunnel without sockets waits for its peers to shut down */
    FIRST_DYNAMIC_PORT = 49152,
    SOCKETS_MAX = FURTHER_ADDRESSES_MAX + 2,
};

struct sctp_tunnel {
    uint16_t virtual_port; /* our port as usrsctp sees it */
    uint16_t sctp_port;    /* our port in the packets on the network */
    struct table_entry entry;
    struct list node;
    bool raw; /* it uses raw IP, not UDP */
    struct datagram_reader *readers[SOCKETS_MAX];
    int port_locks[SOCKETS_MAX];
    size_t reader_count, lock_count, user_count;
    struct tunnel_user *listener;             /* NULL for a link, or once the listener has left */
    const struct receiver_settings *settings; /* valid only while `listener` is set */
    struct tunnel_peer *only_peer;            /* a link's collector; NULL for a listener */
    struct peer_table peers;
    mono_ms linger_until;
};

/* The state that all tunnels share. Its address also serves as the one address that usrsctp sees. */
static struct {
    struct ev_loop *loop;
    ev_timer tick;
    mono_ms ticked_at;
    unsigned ticks;
    struct table by_port; /* the tunnels by virtual port */
    struct list tunnels, users;
    uint16_t last_port;
} stack;

void *sctp_tunnel_address(void)
{
    return &stack;
}

uint16_t sctp_tunnel_own_port(const struct tunnel_user *tunnel_user)
{
    return tunnel_user->tunnel->virtual_port;
}

uint16_t sctp_tunnel_peer_port(const struct tunnel_user *tunnel_user)
{
    assert(tunnel_user->peer);
    return tunnel_user->peer->virtual_port;
}

size_t sctp_tunnel_received_cost(const struct tunnel_user *tunnel_user)
{
    return tunnel_user->peer ? tunnel_user->peer->received_cost : 0;
}

/* Estimates the bytes of memory that the stack needs to keep this packet and its chunks. */
static size_t packet_memory_cost(const uint8_t *packet, size_t length)
{
    size_t cost = PACKET_OVERHEAD + length + length / 4;
    for (size_t at = HEADER_LEN; at + CHUNK_HEADER_LEN <= length; cost += CHUNK_OVERHEAD)
        at += size_max(((size_t)load_u16(packet + at + 2) + 3) / 4 * 4, CHUNK_HEADER_LEN);
    return cost;
}

/* Clears the packet's checksum field, which the calculation requires, and returns the checksum. */
static uint32_t compute_checksum(uint8_t *packet, size_t length)
{
    memset(packet + CHECKSUM_OFFSET, 0, 4);
    return usrsctp_crc32c(packet, length);
}

/* Stops waiting for a peer's shutdown if this packet, in either direction, ends the association. */
static void note_association_end(struct sctp_tunnel *tunnel, struct tunnel_peer *peer, const uint8_t *packet)
{
    if (packet[HEADER_LEN] == SCTP_SHUTDOWN_COMPLETE || packet[HEADER_LEN] == SCTP_ABORT_ASSOCIATION)
        peer_table_set_closing(&tunnel->peers, peer, false);
}

/* Tells a link's socket about a network error. An error that only means a lost packet is left to SCTP. */
static void on_error(void *owner, int error)
{
    const struct tunnel_peer *peer = ((struct sctp_tunnel *)owner)->only_peer;
    if (peer && peer->tunnel_user && error != EAGAIN && error != ENOBUFS && error != EMSGSIZE)
        peer->tunnel_user->notify(peer->tunnel_user, error);
}

/* usrsctp calls this for each outgoing packet. It replaces the virtual ports with the real ones, and sends
 * the packet. It always reports success, because the stack recovers from a failure as from any other loss. */
static int send_packet(void *address, void *buffer, size_t length, uint8_t tos, uint8_t dont_fragment)
{
    (void)address, (void)tos, (void)dont_fragment;
    uint8_t *packet = buffer;
    uint16_t own_port = load_u16(packet), peer_port = load_u16(packet + 2);
    struct sctp_tunnel *tunnel = TABLE_FIND(&stack.by_port, &own_port, struct sctp_tunnel, entry);
    struct tunnel_peer *peer = tunnel ? peer_table_find_virtual(&tunnel->peers, peer_port) : NULL;
    if (!peer || length <= HEADER_LEN)
        return 0;
    store_u16(packet, tunnel->sctp_port);
    store_u16(packet + 2, peer->key.sctp_port);
    uint32_t checksum = compute_checksum(packet, length);
    memcpy(packet + CHECKSUM_OFFSET, &checksum, 4);
    int error = datagram_answer(&peer->path, (struct bytes){packet, length});
    if (error)
        on_error(tunnel, error);
    note_association_end(tunnel, peer, packet);
    return 0;
}

/* Returns the peer that sent a packet to a listener, or NULL if the packet must be dropped. A packet that
 * neither starts nor belongs to an association gets a peer too, so that the stack can answer it. In that case
 * `temporary` is set, and the caller must forget the peer afterwards. */
static struct tunnel_peer *find_or_add_peer(struct sctp_tunnel *tunnel, const struct datagram_path *path,
                                            const uint8_t *packet, bool *temporary)
{
    struct peer_key key = {socket_endpoint(&path->remote), load_u16(packet)};
    struct tunnel_peer *peer = peer_table_find(&tunnel->peers, &key);
    *temporary = !peer && packet[HEADER_LEN] != SCTP_INITIATION;
    if (!peer && tunnel->listener &&
        receiver_admits(tunnel->settings, &(struct endpoint){key.endpoint.address, key.sctp_port}))
        peer = peer_table_add(&tunnel->peers, &key);
    if (peer && !peer->tunnel_user)
        peer->path = *path;
    if (peer && !peer->tunnel_user && !*temporary)
        peer_table_keep(&tunnel->peers, peer);
    return peer;
}

/* Checks an incoming packet, replaces its real ports with the virtual ones, and passes it to usrsctp. */
static void take_packet(void *owner, const struct datagram_path *path, struct bytes data)
{
    struct sctp_tunnel *tunnel = owner;
    struct cursor cursor = cursor_over(data);
    /* A raw IPv4 socket delivers the IP header too. */
    if (tunnel->raw && path->remote.any.sa_family == AF_INET && data.len)
        cursor_take(&cursor, (size_t)(data.data[0] & 15) * 4);
    uint8_t *packet = (uint8_t *)cursor.rest.data;
    size_t length = cursor.rest.len;
    uint32_t checksum;
    if (length < HEADER_LEN + CHUNK_HEADER_LEN || load_u16(packet + 2) != tunnel->sctp_port)
        return;
    memcpy(&checksum, packet + CHECKSUM_OFFSET, 4);
    if (checksum != compute_checksum(packet, length))
        return;
    /* A multi-homed collector may answer from any of its addresses, so a link does not check the address. The
     * stack recognises the collector by the verification tag. */
    bool temporary = false;
    struct tunnel_peer *peer =
        tunnel->only_peer ? tunnel->only_peer : find_or_add_peer(tunnel, path, packet, &temporary);
    if (!peer || peer->key.sctp_port != load_u16(packet))
        return;
    peer->received_cost += packet[HEADER_LEN] == SCTP_INITIATION ? 0 : packet_memory_cost(packet, length);
    store_u16(packet, peer->virtual_port);
    store_u16(packet + 2, tunnel->virtual_port);
    usrsctp_conninput(&stack, packet, length, 0);
    note_association_end(tunnel, peer, packet);
    struct tunnel_user *tunnel_user = peer->tunnel_user ? peer->tunnel_user : tunnel->listener;
    if (temporary)
        peer_table_forget(&tunnel->peers, peer);
    else if (tunnel_user)
        tunnel_user->notify(tunnel_user, 0);
}

static void sctp_tunnel_free(struct sctp_tunnel *tunnel)
{
    peer_table_free(&tunnel->peers);
    for (size_t i = 0; i < tunnel->reader_count; i++)
        datagram_reader_free(tunnel->readers[i]);
    for (size_t i = 0; i < tunnel->lock_count; i++)
        close(tunnel->port_locks[i]);
    table_remove(&stack.by_port, &tunnel->entry);
    list_remove(&tunnel->node);
    free(tunnel);
}

/* Runs the stack's timers, and frees the tunnels that are no longer needed. */
static void on_tick(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)events;
    mono_ms now = clock_now().mono;
    usrsctp_handle_timers((uint32_t)(now - stack.ticked_at));
    stack.ticked_at = now;
    if (++stack.ticks % TICKS_PER_NOTIFY == 0)
        LIST_EACH (tunnel_user, &stack.users, struct tunnel_user, node)
            tunnel_user->notify(tunnel_user, 0);
    LIST_EACH (tunnel, &stack.tunnels, struct sctp_tunnel, node)
        if (!tunnel->user_count && (!tunnel->peers.closing_count || now >= tunnel->linger_until))
            sctp_tunnel_free(tunnel);
    if (list_empty(&stack.tunnels))
        ev_timer_stop(loop, timer);
}

/* Despite its name, usrsctp_init_nothreads starts one thread. That thread must not receive the process's
 * signals, so it is started with all of them blocked. */
static void init_library(void)
{
    sigset_t all, before;
    sigfillset(&all);
    library_clock_start();
    pthread_sigmask(SIG_SETMASK, &all, &before);
    usrsctp_init_nothreads(0, send_packet, NULL);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}

/* Initialises usrsctp on the first call, and makes sure that its timers run. */
static void start_stack(struct ev_loop *loop)
{
    if (!stack.loop) {
        init_library();
        usrsctp_enable_crc32c_offload(); /* we compute the checksum, as it covers the real ports */
        usrsctp_sysctl_set_sctp_ecn_enable(0);
        usrsctp_sysctl_set_sctp_asconf_enable(0);
        usrsctp_sysctl_set_sctp_auto_asconf(0);
        usrsctp_sysctl_set_sctp_reconfig_enable(0);
        /* By default, usrsctp aborts once it has sent one chunk 30 times, even if the peer answers and
         * whatever `retransmissions` says. On a lossy path, fast retransmissions reach that limit in
         * milliseconds. */
        usrsctp_sysctl_set_sctp_max_retran_chunk(0);
        usrsctp_register_address(&stack);
        list_init(&stack.tunnels);
        list_init(&stack.users);
        ev_timer_init(&stack.tick, on_tick, 0, mono_seconds(TICK_MS));
    }
    stack.loop = loop;
    if (!ev_is_active(&stack.tick)) {
        stack.ticked_at = clock_now().mono;
        ev_timer_again(loop, &stack.tick);
    }
}

/* Runs the loop until every tunnel is freed. It returns at once if usrsctp does not use this loop. */
void sctp_finish(struct ev_loop *loop)
{
    while (stack.loop == loop && !list_empty(&stack.tunnels))
        ev_run(loop, EVRUN_ONCE);
}

static void attach_user(struct tunnel_user *tunnel_user, struct sctp_tunnel *tunnel, struct tunnel_peer *peer)
{
    assert(!tunnel_user->tunnel);
    tunnel_user->tunnel = tunnel;
    tunnel_user->peer = peer;
    list_append(&stack.users, &tunnel_user->node);
    tunnel->user_count++;
    if (peer)
        peer_table_attach(&tunnel->peers, peer, tunnel_user);
}

/* The next tick frees a tunnel that has no socket attached, so a caller that fails need not clean up. */
static struct sctp_tunnel *sctp_tunnel_new(const struct sctp_request *request, struct problem *problem)
{
    struct sctp_tunnel *tunnel = calloc(1, sizeof *tunnel);
    if (!tunnel) {
        problem_set(problem, "out of memory");
        return NULL;
    }
    start_stack(request->loop);
    do
        tunnel->virtual_port = ++stack.last_port;
    while (!tunnel->virtual_port ||
           TABLE_FIND(&stack.by_port, &tunnel->virtual_port, struct sctp_tunnel, entry));
    tunnel->raw = request->url->scheme->ports == PORTS_SCTP;
    peer_table_init(&tunnel->peers);
    list_append(&stack.tunnels, &tunnel->node);
    table_insert(&stack.by_port, &tunnel->entry, &tunnel->virtual_port, sizeof tunnel->virtual_port);
    return tunnel;
}

static bool lock_port(struct sctp_tunnel *tunnel, struct ip_address address)
{
    int lock = sctp_port_lock(&address, tunnel->sctp_port);
    if (lock >= 0)
        tunnel->port_locks[tunnel->lock_count++] = lock;
    return lock >= 0;
}

/* Every raw socket receives every SCTP packet of the host. This filter keeps the packets for other ports out
 * of the socket's buffer. */
static void filter_by_port(int fd, int family, uint16_t port)
{
    struct sock_filter code[] = {
        family == AF_INET ? (struct sock_filter)BPF_STMT(BPF_LDX | BPF_B | BPF_MSH, 0)
                          : (struct sock_filter)BPF_STMT(BPF_LDX | BPF_IMM, 0),
        BPF_STMT(BPF_LD | BPF_H | BPF_IND, 2),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, port, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, UINT32_MAX),
        BPF_STMT(BPF_RET | BPF_K, 0),
    };
    setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER, &(struct sock_fprog){COUNT_OF(code), code},
               sizeof(struct sock_fprog));
}

/* Opens a network socket for the tunnel. For a listener, `source` is NULL and the socket is bound to
 * `address`. For a link, the socket sends from `source` to `address`. On failure, it returns false and sets
 * errno. */
static bool add_socket(struct sctp_tunnel *tunnel, union socket_address address,
                       const struct ip_address *source)
{
    bool listening = !source;
    int family = address.any.sa_family;
    int fd = socket(family, (tunnel->raw ? SOCK_RAW : SOCK_DGRAM) | SOCK_NONBLOCK | SOCK_CLOEXEC,
                    tunnel->raw ? IPPROTO_SCTP : 0);
    if (fd < 0)
        return false;
    if (tunnel->raw)
        filter_by_port(fd, family, tunnel->sctp_port);
    socket_set(fd, SOL_SOCKET, SO_SNDBUF, 4 << 20);
    if (listening ? bind(fd, &address.any, socket_address_len(&address)) < 0
                  : !socket_send_from(fd, source, 0) ||
                        (!tunnel->raw && connect(fd, &address.any, socket_address_len(&address)) < 0)) {
        int error = errno;
        close(fd);
        errno = error;
        return false;
    }
    struct datagram_sink sink = {
        .take = take_packet, .error = on_error, .owner = tunnel, .answers = listening};
    struct datagram_reader *reader =
        datagram_reader_new(stack.loop, fd, listening ? LISTENER_BATCH : LINK_BATCH, sink);
    if (reader)
        tunnel->readers[tunnel->reader_count++] = reader;
    return reader;
}

static bool listen_raw(struct sctp_tunnel *tunnel, const struct sctp_request *request,
                       struct problem *problem)
{
    struct address_list list;
    if (!socket_local_addresses(request->url, &list, problem))
        return false;
    const union socket_address *first = list.addresses;
    bool ok = true;
    /* A raw IPv6 socket receives no IPv4 packets, so the IPv6 wildcard needs a second socket. */
    if (first->any.sa_family == AF_INET6 && IN6_IS_ADDR_UNSPECIFIED(&first->v6.sin6_addr) &&
        !request->ipv6_only)
        list.addresses[list.count++] = (union socket_address){.v4.sin_family = AF_INET};
    for (size_t i = 0; ok && i < list.count; i++)
        ok = lock_port(tunnel, socket_endpoint(&list.addresses[i]).address) &&
             add_socket(tunnel, list.addresses[i], NULL);
    if (!ok)
        socket_explain_bind(errno, request->url, problem);
    return ok;
}

bool sctp_tunnel_listen(struct tunnel_user *tunnel_user, const struct sctp_request *request,
                        struct problem *problem)
{
    struct sctp_tunnel *tunnel = sctp_tunnel_new(request, problem);
    if (!tunnel)
        return false;
    tunnel->sctp_port = request->url->sctp_port;
    tunnel->settings = request->listener;
    if (tunnel->raw) {
        if (!listen_raw(tunnel, request, problem))
            return false;
    } else {
        struct datagram_sink sink = {.take = take_packet, .owner = tunnel, .answers = true};
        tunnel->readers[0] = datagram_reader_bind(
            request->loop, &(struct receiver_settings){.url = request->url, .ipv6_only = request->ipv6_only},
            sink, problem);
        if (!(tunnel->reader_count = tunnel->readers[0] != NULL))
            return false;
    }
    attach_user(tunnel->listener = tunnel_user, tunnel, NULL);
    return true;
}

/* Chooses a random dynamic port for a link. Over raw IP, it must be one that no other weir has locked. */
static bool choose_own_port(struct sctp_tunnel *tunnel)
{
    for (int tries = 0; tries < 100; tries++) {
        uint16_t random = (uint16_t)(clock_now().mono + tries);
        if (getrandom(&random, sizeof random, GRND_NONBLOCK) < 0)
            random ^= (uint16_t)getpid();
        tunnel->sctp_port = FIRST_DYNAMIC_PORT | random;
        if (!tunnel->raw || lock_port(tunnel, (struct ip_address){0}))
            return true;
    }
    return false;
}

bool sctp_tunnel_connect(struct tunnel_user *tunnel_user, const struct sctp_request *request,
                         const union socket_address *address, struct problem *problem)
{
    struct sctp_tunnel *tunnel = sctp_tunnel_new(request, problem);
    if (!tunnel)
        return false;
    struct datagram_path path = {.remote = *address};
    if (tunnel->raw)
        path.remote.v4.sin_port = 0; /* an IPv6 address has its port at the same offset */
    if (!choose_own_port(tunnel) || !add_socket(tunnel, path.remote, &request->source))
        return FAIL(problem, "%s", socket_explain_connect(errno, &request->source).text);
    path.reader = tunnel->readers[0];
    struct peer_key key = {socket_endpoint(&path.remote), request->url->sctp_port};
    if (!(tunnel->only_peer = peer_table_add(&tunnel->peers, &key)))
        return FAIL(problem, "out of memory");
    tunnel->only_peer->path = path;
    attach_user(tunnel_user, tunnel, tunnel->only_peer);
    return true;
}

bool sctp_tunnel_join(struct tunnel_user *tunnel_user, const struct tunnel_user *listener, uint16_t peer_port,
                      struct endpoint *from)
{
    assert(listener->tunnel->listener == listener);
    struct sctp_tunnel *tunnel = listener->tunnel;
    struct tunnel_peer *peer = peer_table_find_virtual(&tunnel->peers, peer_port);
    if (!peer)
        return false;
    /* The peer's previous association has ended, but the socket for it has not been closed yet. */
    if (peer->tunnel_user)
        peer->tunnel_user->peer = NULL;
    *from = (struct endpoint){peer->key.endpoint.address, peer->key.sctp_port};
    attach_user(tunnel_user, tunnel, peer);
    return true;
}

void sctp_tunnel_drain(const struct tunnel_user *tunnel_user)
{
    for (size_t i = 0; i < tunnel_user->tunnel->reader_count; i++)
        datagram_reader_drain(tunnel_user->tunnel->readers[i]);
}

void sctp_tunnel_leave(struct tunnel_user *tunnel_user, bool closing)
{
    struct sctp_tunnel *tunnel = tunnel_user->tunnel;
    struct tunnel_peer *peer = tunnel_user->peer;
    if (!tunnel)
        return;
    list_remove(&tunnel_user->node);
    tunnel->user_count--;
    tunnel->linger_until = clock_now().mono + LINGER_MS;
    if (tunnel->listener == tunnel_user)
        tunnel->listener = NULL;
    if (!peer)
        return;
    peer->received_cost = 0;
    peer_table_keep(&tunnel->peers, peer);
    peer_table_set_closing(&tunnel->peers, peer, closing || peer->closing);
}
