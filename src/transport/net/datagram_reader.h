/* Reads a datagram socket in batches, and answers from the address that a datagram was sent to. */
#pragma once

#include "weir/transport/net/socket.h"
#include "weir/transport/receiver.h"

struct datagram_reader;

/* Both ends of a datagram's way. */
struct datagram_path {
    struct datagram_reader *reader;
    union socket_address remote;
    union {
        struct in_addr v4;
        struct in6_addr v6;
    } local; /* zero unless the sink answers */
};

/* None of these may free the reader. The data may be changed in place. */
struct datagram_sink {
    void (*wake)(void *owner); /* before each batch; may be NULL */
    void (*take)(void *owner, const struct datagram_path *path, struct bytes data);
    void (*error)(void *owner, int error); /* from ICMP, on a connected socket; may be NULL */
    void *owner;
    bool answers;
    bool uses_read_timer; /* datagrams may wait a few milliseconds for others */
};

enum { LISTENER_BATCH = 64, LINK_BATCH = 4 };

/* Takes over `fd`, also if it fails for want of memory. */
struct datagram_reader *datagram_reader_new(struct ev_loop *loop, int fd, size_t batch,
                                            struct datagram_sink sink);

/* Binds a UDP listener's URL. NULL with the cause. */
struct datagram_reader *datagram_reader_bind(struct ev_loop *loop, const struct receiver_settings *settings,
                                             struct datagram_sink sink, struct problem *problem);

/* Delivers what has already arrived. */
void datagram_reader_drain(struct datagram_reader *reader);
void datagram_reader_free(struct datagram_reader *reader);
uint64_t datagram_reader_drops(const struct datagram_reader *reader);

/* Returns an error number. */
int datagram_answer(const struct datagram_path *path, struct bytes data);
