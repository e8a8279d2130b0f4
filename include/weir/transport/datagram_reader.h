/* Reads a listener's UDP socket in batches. */
#pragma once

#include "weir/transport/socket.h"

struct datagram_sink {
    void (*take)(void *owner, const union socket_address *from, const struct endpoint *source,
                 struct bytes data);
    void *owner;
};

struct datagram_reader;

/* Binds the listener's URL. Sources outside `allow` never reach the sink. */
struct datagram_reader *datagram_reader_open(struct ev_loop *loop, const struct receiver_settings *settings,
                                             struct datagram_sink sink, struct problem *problem);

/* Delivers what has already arrived. */
void datagram_reader_drain(struct datagram_reader *reader);
void datagram_reader_free(struct datagram_reader *reader);
uint64_t datagram_reader_drops(const struct datagram_reader *reader);
