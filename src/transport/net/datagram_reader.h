/* Reads a datagram socket in batches. It can also answer a datagram from the local address that the datagram
 * was sent to, which matters on a host with several addresses. */
#pragma once

#include "weir/transport/net/socket.h"
#include "weir/transport/receiver.h"

struct datagram_reader;

/* The socket on which a datagram arrived, and the addresses of both ends. A copy stays valid as long as the
 * reader exists. */
struct datagram_path {
    struct datagram_reader *reader;
    union socket_address remote;
    union {
        struct in_addr v4;
        struct in6_addr v6;
    } local; /* zero unless datagram_sink.answers is set */
};

/* The calls that a reader makes to its owner. None of them may free the reader. */
struct datagram_sink {
    /* Comes before each batch. May be NULL. */
    void (*wake)(void *owner);
    /* Delivers one datagram. The data is valid only during the call, and may be changed in place. */
    void (*take)(void *owner, const struct datagram_path *path, struct bytes data);
    /* Reports an error that ICMP has brought to a connected socket. May be NULL. */
    void (*error)(void *owner, int error);
    void *owner;
    bool answers;         /* record the local address of each datagram, for datagram_answer */
    bool uses_read_timer; /* datagrams may wait a few milliseconds; see read_timer.h */
};

/* How many datagrams one system call reads, on a listener's socket and on a link's. */
enum { LISTENER_BATCH = 64, LINK_BATCH = 4 };

/* Starts reading `fd`, up to `batch` datagrams at a time. `batch` is at most LISTENER_BATCH. The reader owns
 * `fd`. If memory runs out, this closes `fd` and returns NULL. */
struct datagram_reader *datagram_reader_new(struct ev_loop *loop, int fd, size_t batch,
                                            struct datagram_sink sink);

/* Binds a UDP socket to a listener's URL, and starts reading it. Returns NULL on failure, with the cause in
 * `problem`. */
struct datagram_reader *datagram_reader_bind(struct ev_loop *loop, const struct receiver_settings *settings,
                                             struct datagram_sink sink, struct problem *problem);

/* Delivers the datagrams that have already arrived. Call it before datagram_reader_free, so that they are not
 * lost. */
void datagram_reader_drain(struct datagram_reader *reader);

/* Closes the socket, and frees the reader. Accepts NULL. */
void datagram_reader_free(struct datagram_reader *reader);

/* Returns how many datagrams the kernel has dropped on this socket since it was opened. */
uint64_t datagram_reader_drops(const struct datagram_reader *reader);

/* Sends one datagram back along `path`. Returns 0 or an error number. */
int datagram_answer(const struct datagram_path *path, struct bytes data);
