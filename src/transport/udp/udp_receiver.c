/* The receiver for plain UDP. It has no connections, and passes each datagram on as one message. */
#include "transport/net/datagram_reader.h"
#include "transport/udp/udp.h"
#include "weir/transport/net/proxy_header.h"

#include <stdlib.h>

struct udp_receiver {
    struct receiver receiver;
    struct receiver_settings settings;
    struct datagram_reader *reader;
};

static void on_wake(void *owner)
{
    const struct udp_receiver *udp = owner;
    udp->settings.events->wake(udp->settings.owner);
}

/* Applies `allow`, removes the PROXY header if the listener expects one, and delivers the rest. A header with
 * nothing behind it is dropped silently. */
static void on_datagram(void *owner, const struct datagram_path *path, struct bytes data)
{
    const struct udp_receiver *udp = owner;
    struct endpoint from = socket_endpoint(&path->remote);
    const struct receiver_settings *settings = &udp->settings;
    if (!receiver_admits(settings, &from))
        return;
    if (settings->proxy_protocol && !proxy_header_remove(&data, &from))
        settings->events->refused(settings->owner, &from, REFUSAL_PROXY_HEADER, "");
    else if (data.len || !settings->proxy_protocol)
        settings->events->datagram(settings->owner, &from, data);
}

static void udp_close(struct receiver *receiver)
{
    struct udp_receiver *udp = (struct udp_receiver *)receiver;
    datagram_reader_drain(udp->reader);
    datagram_reader_free(udp->reader);
    free(udp);
}

static uint64_t udp_kernel_drops(struct receiver *receiver)
{
    return datagram_reader_drops(((struct udp_receiver *)receiver)->reader);
}

struct receiver *udp_listen(struct ev_loop *loop, const struct receiver_settings *settings,
                            struct problem *problem)
{
    struct udp_receiver *udp = malloc(sizeof *udp);
    if (!udp)
        out_of_memory();
    *udp = (struct udp_receiver){
        .receiver = {.close = udp_close, .kernel_drops = udp_kernel_drops, .settings = &udp->settings},
        .settings = *settings,
    };
    struct datagram_sink sink = {.wake = on_wake, .take = on_datagram, .owner = udp, .uses_read_timer = true};
    if ((udp->reader = datagram_reader_bind(loop, settings, sink, problem)))
        return &udp->receiver;
    free(udp);
    return NULL;
}
