#include "transport/sctp/sctp_tunnel.h"

#include "transport/sctp/sctp_peer_table.h"
#include "transport/sctp/sctp_port_lock.h"
#include "transport/tls/library_clock.h"

#include <errno.h>
#include <linux/filter.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/random.h>
#include <unistd.h>
#include <usrsctp.h>

enum {
    HEADER_LEN = 12,
    CHUNK_HEADER_LEN = 4,
    PACKET_OVERHEAD = 2560, /* the stack's buffers come in 2 KiB */
    CHUNK_OVERHEAD = 768,
    TICK_MS = 20,
    TICKS_PER_ROUND = 5, /* of nudging every rider */
    LINGER_MS = 1000,
    FIRST_DYNAMIC_PORT = 49152,
    SOCKETS_MAX = FURTHER_ADDRESSES_MAX + 2,
};

struct carrier {
    uint16_t port, sctp_port;
    struct table_entry entry;
    struct list node;
    bool raw;
    struct datagram_reader *readers[SOCKETS_MAX];
    int port_locks[SOCKETS_MAX];
    size_t reader_count, lock_count, rider_count;
    struct rider *listener;
    const struct receiver_settings *settings; /* the listener's */
    struct carrier_peer *only_peer;           /* of a link */
    struct peer_table peers;
    mono_ms linger_until;
};

static struct {
    struct ev_loop *loop;
    ev_timer tick;
    mono_ms ticked_at;
    unsigned ticks;
    struct table by_port;
    struct list carriers, riders;
    uint16_t last_port;
} stack;

void *carrier_address(void)
{
    return &stack;
}

uint16_t carrier_own_port(const struct rider *rider)
{
    return rider->carrier->port;
}

uint16_t carrier_peer_port(const struct rider *rider)
{
    return rider->peer->port;
}

size_t carrier_intake(const struct rider *rider)
{
    return rider->peer ? rider->peer->intake : 0;
}

static size_t cost_of(const uint8_t *packet, size_t length)
{
    size_t cost = PACKET_OVERHEAD + length + length / 4;
    for (size_t at = HEADER_LEN; at + CHUNK_HEADER_LEN <= length; cost += CHUNK_OVERHEAD)
        at += size_max(((size_t)load_u16(packet + at + 2) + 3) / 4 * 4, CHUNK_HEADER_LEN);
    return cost;
}

static uint32_t checksum_of(uint8_t *packet, size_t length)
{
    memset(packet + 8, 0, 4);
    return usrsctp_crc32c(packet, length);
}

static void note_goodbye(struct carrier *carrier, struct carrier_peer *peer, const uint8_t *packet)
{
    if (packet[HEADER_LEN] == SCTP_SHUTDOWN_COMPLETE || packet[HEADER_LEN] == SCTP_ABORT_ASSOCIATION)
        peer_table_set_closing(&carrier->peers, peer, false);
}

static void on_error(void *owner, int error)
{
    const struct carrier_peer *peer = ((struct carrier *)owner)->only_peer;
    if (peer && peer->rider && error != EAGAIN && error != ENOBUFS && error != EMSGSIZE)
        peer->rider->nudge(peer->rider, error);
}

static int send_packet(void *address, void *buffer, size_t length, uint8_t tos, uint8_t dont_fragment)
{
    (void)address, (void)tos, (void)dont_fragment;
    uint8_t *packet = buffer;
    uint16_t own_port = load_u16(packet), peer_port = load_u16(packet + 2);
    struct carrier *carrier = TABLE_FIND(&stack.by_port, &own_port, struct carrier, entry);
    struct carrier_peer *peer = carrier ? peer_table_at_port(&carrier->peers, peer_port) : NULL;
    if (!peer || length <= HEADER_LEN)
        return 0;
    store_u16(packet, carrier->sctp_port);
    store_u16(packet + 2, peer->key.sctp_port);
    uint32_t checksum = checksum_of(packet, length);
    memcpy(packet + 8, &checksum, 4);
    int error = datagram_answer(&peer->path, (struct bytes){packet, length});
    if (error)
        on_error(carrier, error);
    note_goodbye(carrier, peer, packet);
    return 0; /* to the stack, a failure is a loss like any other */
}

/* A packet that neither starts nor belongs to an association gets a peer too, for the stack to answer. */
static struct carrier_peer *get_peer(struct carrier *carrier, const struct datagram_path *path,
                                     const uint8_t *packet, bool *passing)
{
    struct peer_key key = {socket_endpoint(&path->remote), load_u16(packet)};
    struct carrier_peer *peer = peer_table_find(&carrier->peers, &key);
    *passing = !peer && packet[HEADER_LEN] != SCTP_INITIATION;
    if (!peer && carrier->listener &&
        receiver_admits(carrier->settings, &(struct endpoint){key.endpoint.address, key.sctp_port}))
        peer = peer_table_add(&carrier->peers, &key);
    if (peer && !peer->rider)
        peer->path = *path;
    if (peer && !peer->rider && !*passing)
        peer_table_keep(&carrier->peers, peer);
    return peer;
}

static void take_packet(void *owner, const struct datagram_path *path, struct bytes data)
{
    struct carrier *carrier = owner;
    struct cursor cursor = cursor_over(data);
    if (carrier->raw && path->remote.any.sa_family == AF_INET && data.len)
        cursor_take(&cursor, (size_t)(data.data[0] & 15) * 4);
    uint8_t *packet = (uint8_t *)cursor.rest.data;
    size_t length = cursor.rest.len;
    uint32_t checksum;
    if (length < HEADER_LEN + 4 || load_u16(packet + 2) != carrier->sctp_port)
        return;
    memcpy(&checksum, packet + 8, 4);
    if (checksum != checksum_of(packet, length))
        return;
    /* A multi-homed collector may answer from any of its addresses; the verification tag tells that it is it.
     */
    bool passing = false;
    struct carrier_peer *peer =
        carrier->only_peer ? carrier->only_peer : get_peer(carrier, path, packet, &passing);
    if (!peer || peer->key.sctp_port != load_u16(packet))
        return;
    peer->intake += packet[HEADER_LEN] == SCTP_INITIATION ? 0 : cost_of(packet, length);
    store_u16(packet, peer->port);
    store_u16(packet + 2, carrier->port);
    usrsctp_conninput(&stack, packet, length, 0);
    note_goodbye(carrier, peer, packet);
    struct rider *rider = peer->rider ? peer->rider : carrier->listener;
    if (passing)
        peer_table_forget(&carrier->peers, peer);
    else if (rider)
        rider->nudge(rider, 0);
}

static void carrier_free(struct carrier *carrier)
{
    peer_table_free(&carrier->peers);
    for (size_t i = 0; i < carrier->reader_count; i++)
        datagram_reader_free(carrier->readers[i]);
    for (size_t i = 0; i < carrier->lock_count; i++)
        close(carrier->port_locks[i]);
    table_remove(&stack.by_port, &carrier->entry);
    list_remove(&carrier->node);
    free(carrier);
}

static void on_tick(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)events;
    mono_ms now = clock_now().mono;
    usrsctp_handle_timers((uint32_t)(now - stack.ticked_at));
    stack.ticked_at = now;
    if (++stack.ticks % TICKS_PER_ROUND == 0)
        LIST_EACH (rider, &stack.riders, struct rider, node)
            rider->nudge(rider, 0);
    LIST_EACH (carrier, &stack.carriers, struct carrier, node)
        if (!carrier->rider_count && (!carrier->peers.closing_count || now >= carrier->linger_until))
            carrier_free(carrier);
    if (list_empty(&stack.carriers))
        ev_timer_stop(loop, timer);
}

/* Despite its name, the call starts one thread, which must not get the process's signals. */
static void init_library(void)
{
    sigset_t all, before;
    sigfillset(&all);
    library_clock_start();
    pthread_sigmask(SIG_SETMASK, &all, &before);
    usrsctp_init_nothreads(0, send_packet, NULL);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}

static void start_stack(struct ev_loop *loop)
{
    if (!stack.loop) {
        init_library();
        usrsctp_enable_crc32c_offload(); /* the checksum covers the real ports */
        usrsctp_sysctl_set_sctp_ecn_enable(0);
        usrsctp_sysctl_set_sctp_asconf_enable(0);
        usrsctp_sysctl_set_sctp_auto_asconf(0);
        usrsctp_sysctl_set_sctp_reconfig_enable(0);
        /* Or it aborts once it has sent one chunk 30 times, whatever `retransmissions` says, and although the
         * peer answers. On a lossy path, fast retransmissions get there in milliseconds. */
        usrsctp_sysctl_set_sctp_max_retran_chunk(0);
        usrsctp_register_address(&stack);
        list_init(&stack.carriers);
        list_init(&stack.riders);
        ev_timer_init(&stack.tick, on_tick, 0, mono_seconds(TICK_MS));
    }
    stack.loop = loop;
    if (!ev_is_active(&stack.tick)) {
        stack.ticked_at = clock_now().mono;
        ev_timer_again(loop, &stack.tick);
    }
}

void sctp_finish(struct ev_loop *loop)
{
    while (stack.loop == loop && !list_empty(&stack.carriers))
        ev_run(loop, EVRUN_ONCE);
}

static void board(struct rider *rider, struct carrier *carrier, struct carrier_peer *peer)
{
    rider->carrier = carrier;
    rider->peer = peer;
    list_append(&stack.riders, &rider->node);
    carrier->rider_count++;
    if (peer)
        peer_table_seat(&carrier->peers, peer, rider);
}

/* Without a rider, the next tick frees it. */
static struct carrier *carrier_new(const struct sctp_request *request, struct problem *problem)
{
    struct carrier *carrier = calloc(1, sizeof *carrier);
    if (!carrier) {
        problem_set(problem, "out of memory");
        return NULL;
    }
    start_stack(request->loop);
    do
        carrier->port = ++stack.last_port;
    while (!carrier->port || TABLE_FIND(&stack.by_port, &carrier->port, struct carrier, entry));
    carrier->raw = request->url->scheme->ports == PORTS_SCTP;
    peer_table_init(&carrier->peers);
    list_append(&stack.carriers, &carrier->node);
    table_insert(&stack.by_port, &carrier->entry, &carrier->port, sizeof carrier->port);
    return carrier;
}

static bool lock_port(struct carrier *carrier, struct ip_address address)
{
    int lock = sctp_port_lock(&address, carrier->sctp_port);
    if (lock >= 0)
        carrier->port_locks[carrier->lock_count++] = lock;
    return lock >= 0;
}

/* Every raw socket gets every SCTP packet of the host; this keeps the others out of its buffer. */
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

/* A listener's socket is bound to `address`; a link's sends to it, from `source`. False with errno. */
static bool add_socket(struct carrier *carrier, union socket_address address, const struct ip_address *source)
{
    bool listening = !source;
    int family = address.any.sa_family;
    int fd = socket(family, (carrier->raw ? SOCK_RAW : SOCK_DGRAM) | SOCK_NONBLOCK | SOCK_CLOEXEC,
                    carrier->raw ? IPPROTO_SCTP : 0);
    if (fd < 0)
        return false;
    if (carrier->raw)
        filter_by_port(fd, family, carrier->sctp_port);
    socket_set(fd, SOL_SOCKET, SO_SNDBUF, 4 << 20);
    if (listening ? bind(fd, &address.any, socket_address_len(&address)) < 0
                  : !socket_send_from(fd, source, 0) ||
                        (!carrier->raw && connect(fd, &address.any, socket_address_len(&address)) < 0)) {
        int error = errno;
        close(fd);
        errno = error;
        return false;
    }
    struct datagram_sink sink = {
        .take = take_packet, .error = on_error, .owner = carrier, .answers = listening};
    struct datagram_reader *reader =
        datagram_reader_new(stack.loop, fd, listening ? LISTENER_BATCH : LINK_BATCH, sink);
    if (reader)
        carrier->readers[carrier->reader_count++] = reader;
    return reader;
}

static bool listen_raw(struct carrier *carrier, const struct sctp_request *request, struct problem *problem)
{
    struct address_list list;
    if (!socket_local_addresses(request->url, &list, problem))
        return false;
    const union socket_address *first = list.addresses;
    bool ok = true;
    if (first->any.sa_family == AF_INET6 && IN6_IS_ADDR_UNSPECIFIED(&first->v6.sin6_addr) &&
        !request->ipv6_only)
        list.addresses[list.count++] = (union socket_address){.v4.sin_family = AF_INET};
    for (size_t i = 0; ok && i < list.count; i++)
        ok = lock_port(carrier, socket_endpoint(&list.addresses[i]).address) &&
             add_socket(carrier, list.addresses[i], NULL);
    if (!ok)
        socket_explain_bind(errno, request->url, problem);
    return ok;
}

bool carrier_listen(struct rider *rider, const struct sctp_request *request, struct problem *problem)
{
    struct carrier *carrier = carrier_new(request, problem);
    if (!carrier)
        return false;
    carrier->sctp_port = request->url->sctp_port;
    carrier->settings = request->listener;
    if (carrier->raw) {
        if (!listen_raw(carrier, request, problem))
            return false;
    } else {
        struct datagram_sink sink = {.take = take_packet, .owner = carrier, .answers = true};
        carrier->readers[0] = datagram_reader_bind(
            request->loop, &(struct receiver_settings){.url = request->url, .ipv6_only = request->ipv6_only},
            sink, problem);
        if (!(carrier->reader_count = carrier->readers[0] != NULL))
            return false;
    }
    board(carrier->listener = rider, carrier, NULL);
    return true;
}

static bool choose_own_port(struct carrier *carrier)
{
    for (int tries = 0; tries < 100; tries++) {
        uint16_t random = (uint16_t)(clock_now().mono + tries);
        if (getrandom(&random, sizeof random, GRND_NONBLOCK) < 0)
            random ^= (uint16_t)getpid();
        carrier->sctp_port = FIRST_DYNAMIC_PORT | random;
        if (!carrier->raw || lock_port(carrier, (struct ip_address){0}))
            return true;
    }
    return false;
}

bool carrier_connect(struct rider *rider, const struct sctp_request *request,
                     const union socket_address *address, struct problem *problem)
{
    struct carrier *carrier = carrier_new(request, problem);
    if (!carrier)
        return false;
    struct datagram_path path = {.remote = *address};
    if (carrier->raw)
        path.remote.v4.sin_port = 0; /* in the same place for IPv6 */
    if (!choose_own_port(carrier) || !add_socket(carrier, path.remote, &request->source))
        return FAIL(problem, "%s", socket_explain_connect(errno, &request->source).text);
    path.reader = carrier->readers[0];
    struct peer_key key = {socket_endpoint(&path.remote), request->url->sctp_port};
    if (!(carrier->only_peer = peer_table_add(&carrier->peers, &key)))
        return FAIL(problem, "out of memory");
    carrier->only_peer->path = path;
    board(rider, carrier, carrier->only_peer);
    return true;
}

bool carrier_join(struct rider *rider, const struct rider *listener, uint16_t peer_port,
                  struct endpoint *from)
{
    struct carrier *carrier = listener->carrier;
    struct carrier_peer *peer = peer_table_at_port(&carrier->peers, peer_port);
    if (!peer)
        return false;
    /* Its last association has ended, but that socket has not been closed yet. */
    if (peer->rider)
        peer->rider->peer = NULL;
    *from = (struct endpoint){peer->key.endpoint.address, peer->key.sctp_port};
    board(rider, carrier, peer);
    return true;
}

void carrier_drain(const struct rider *rider)
{
    for (size_t i = 0; i < rider->carrier->reader_count; i++)
        datagram_reader_drain(rider->carrier->readers[i]);
}

void carrier_leave(struct rider *rider, bool closing)
{
    struct carrier *carrier = rider->carrier;
    struct carrier_peer *peer = rider->peer;
    if (!carrier)
        return;
    list_remove(&rider->node);
    carrier->rider_count--;
    carrier->linger_until = clock_now().mono + LINGER_MS;
    if (carrier->listener == rider)
        carrier->listener = NULL;
    if (!peer)
        return;
    peer->intake = 0;
    peer_table_keep(&carrier->peers, peer);
    peer_table_set_closing(&carrier->peers, peer, closing || peer->closing);
}
