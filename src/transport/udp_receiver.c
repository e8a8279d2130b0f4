#include "weir/transport/datagram_reader.h"

#include <stdlib.h>

struct udp_receiver {
    struct receiver receiver;
    struct receiver_settings settings;
    struct datagram_reader *reader;
};

static void take(void *owner, const union socket_address *from, const struct endpoint *source,
                 struct bytes data)
{
    (void)from;
    const struct udp_receiver *udp = owner;
    udp->settings.events->datagram(udp->settings.owner, source, data);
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
    if (!udp) {
        problem_set(problem, "out of memory");
        return NULL;
    }
    *udp = (struct udp_receiver){{udp_close, udp_kernel_drops}, *settings, NULL};
    udp->reader = datagram_reader_open(loop, &udp->settings, (struct datagram_sink){take, udp}, problem);
    if (udp->reader)
        return &udp->receiver;
    free(udp);
    return NULL;
}
