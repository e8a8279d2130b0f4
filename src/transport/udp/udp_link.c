/* The link that sends to a collector over plain UDP, one message in each datagram. Only an ICMP error can
 * show that the collector is down. */
#include "transport/net/datagram_writer.h"
#include "transport/net/resolver.h"
#include "transport/udp/udp.h"
#include "weir/base/list.h"
#include "weir/transport/net/errors.h"
#include "weir/transport/net/socket.h"
#include "weir/transport/net/watchers.h"
#include "weir/transport/transport.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

/* How long an ICMP error may take to arrive. A router needs 3 seconds to give up on a host that is off. */
enum { REFUSAL_MS = 4000, LOOPBACK_REFUSAL_MS = 100 };

struct udp_link {
    struct link link;
    struct ev_loop *loop;
    const struct url *url;
    struct resolver resolver;
    size_t address_index; /* which of the name's addresses to use; advances when one fails */
    struct datagram_writer writer;
    ev_io watcher;
    ev_timer resolve_timer; /* starts the next look-up of the name */
    uint64_t acknowledged;
};

static void on_socket(struct ev_loop *loop, ev_io *watcher, int events)
{
    struct udp_link *udp = CONTAINER_OF(watcher, struct udp_link, watcher);
    struct link *link = &udp->link;
    int error = events & EV_READ ? datagram_writer_receive(&udp->writer, &(uint8_t){0}, &(size_t){1}) : 0;
    if (error == EMSGSIZE)
        link->message_size = datagram_writer_path_size(&udp->writer);
    if (datagram_error_is_fatal(error)) {
        link_break(link, "%s", errno_label(error).text);
        link->notify(link->owner, link, LINK_BROKEN);
    } else if (events & EV_WRITE) {
        watch(loop, watcher, watcher->fd, EV_READ);
        link->notify(link->owner, link, LINK_WRITABLE);
    }
}

/* Opens the socket after the first look-up. After a later one, the link moves only if the name has addresses
 * and the current one is not among them. */
static void on_resolved(struct resolver *resolver)
{
    struct udp_link *udp = CONTAINER_OF(resolver, struct udp_link, resolver);
    struct link *link = &udp->link;

    bool was_open = udp->writer.fd >= 0;
    if (!ip_parse(udp->url->host, &(struct ip_address){0}))
        ev_timer_again(udp->loop, &udp->resolve_timer);
    if (was_open && (!resolver->found.count ||
                     address_list_find(&resolver->found, &udp->writer.peer) < resolver->found.count))
        return;
    ev_io_stop(udp->loop, &udp->watcher);
    if (!datagram_writer_dial(&udp->writer, resolver, &udp->address_index, link)) {
        link->notify(link->owner, link, LINK_BROKEN);
        return;
    }
    link->message_size = datagram_writer_path_size(&udp->writer);
    struct endpoint peer = socket_endpoint(&udp->writer.peer);
    link->refusal_wait = ip_is_loopback(&peer.address) ? LOOPBACK_REFUSAL_MS : REFUSAL_MS;
    link->message_limit = datagram_writer_limit(&udp->writer);
    watch(udp->loop, &udp->watcher, udp->writer.fd, EV_READ);
    link->notify(link->owner, link, was_open ? LINK_RENEWED : LINK_OPENED);
}

static void on_resolve_timer(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)events;
    struct udp_link *udp = CONTAINER_OF(timer, struct udp_link, resolve_timer);
    ev_timer_stop(loop, timer);
    resolver_start(&udp->resolver, udp->url->host, udp->url->port);
}

static void udp_open(struct link *link)
{
    struct udp_link *udp = (struct udp_link *)link;
    udp->acknowledged = 0;
    resolver_start(&udp->resolver, udp->url->host, udp->url->port);
}

/* UDP acknowledges nothing. So a batch counts as delivered unless the socket has an error right after it. */
static size_t udp_send(struct link *link, struct message_run messages)
{
    struct udp_link *udp = (struct udp_link *)link;
    size_t sent = datagram_writer_send(&udp->writer, messages, link);
    for (size_t i = 0; i < sent && !link->broken; i++)
        udp->acknowledged += messages.infos[i].length;
    if (sent < messages.count && !link->broken)
        watch(udp->loop, &udp->watcher, udp->writer.fd, EV_READ | EV_WRITE);
    return sent;
}

static struct link_progress udp_progress(struct link *link)
{
    return (struct link_progress){.acknowledged = ((struct udp_link *)link)->acknowledged, .answering = true};
}

static void udp_close(struct link *link, bool orderly)
{
    struct udp_link *udp = (struct udp_link *)link;
    udp->address_index += !orderly;
    resolver_cancel(&udp->resolver);
    ev_timer_stop(udp->loop, &udp->resolve_timer);
    ev_io_stop(udp->loop, &udp->watcher);
    datagram_writer_close(&udp->writer);
}

static void udp_free(struct link *link)
{
    udp_close(link, true);
    free(link);
}

struct link *udp_link(struct ev_loop *loop, const struct link_settings *settings)
{
    static const struct link_ops ops = {
        .open = udp_open,
        .send = udp_send,
        .progress = udp_progress,
        .close = udp_close,
        .free = udp_free,
    };
    struct udp_link *udp = malloc(sizeof *udp);
    if (!udp)
        return NULL;
    *udp = (struct udp_link){.link.ops = &ops,
                             .loop = loop,
                             .url = settings->url,
                             .writer = {.fd = -1, .source_by_message = settings->source_by_message}};
    resolver_init(&udp->resolver, loop, on_resolved);
    udp->resolver.source = settings->source;
    ev_init(&udp->watcher, on_socket);
    ev_timer_init(&udp->resolve_timer, on_resolve_timer, 0, mono_seconds(settings->resolve));
    return &udp->link;
}

/* IPv6 needs no privilege, because the link uses IPV6_FREEBIND. An IPv4 prefix needs none if a socket can
 * bind an address in it, which shows that the prefix is local. */
bool link_prepare_source(struct prefix prefix, const char *who, bool *needs_raw, struct problem *problem)
{
    struct ip_address first = prefix.address;
    bool ipv6 = first.len == 16;
    if (first.len)
        first.bytes[first.len - 1] |= 1;
    int fd = socket(ipv6 ? AF_INET6 : AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (fd < 0 && error_is_shortage(errno))
        return FAIL(problem, "%s: %s", who, errno_label(errno).text);
    bool is_local = ipv6 || (first.len && socket_send_from(fd, &first, 0));
    bool ok = is_local || socket_make_transparent(fd, false);
    if (fd >= 0)
        close(fd);
    *needs_raw |= !is_local;
    return ok ||
           FAIL(
               problem,
               "%s: sending from addresses that this host does not have (source) needs root or CAP_NET_RAW%s",
               who, first.len ? "; or make the prefix its own, with 'ip route add local PREFIX dev lo'" : "");
}
