/* A connected UDP socket that sends in batches. */
#pragma once

#include "weir/transport/socket.h"

struct datagram_writer {
    int fd; /* -1 while closed */
    bool ipv6;
    bool segmenting;     /* the path takes UDP_SEGMENT */
    uint16_t local_port; /* asked for again on reconnecting, since some collectors key exporters by port */
};

/* Returns an error number. */
int datagram_writer_connect(struct datagram_writer *writer, const union socket_address *to);
void datagram_writer_close(struct datagram_writer *writer);

/* The largest payload that the path carries unfragmented, at most 1452; and the largest at all. */
size_t datagram_writer_path_size(const struct datagram_writer *writer);
size_t datagram_writer_limit(const struct datagram_writer *writer);

/* Returns how many were sent. `error` is EAGAIN for a full socket, or why the peer seems gone: an ICMP
 * error that came at once, as on loopback, is reported even if every datagram was sent. */
size_t datagram_writer_send(struct datagram_writer *writer, struct message_run datagrams, int *error);

/* Whether an error on the socket says that the peer is gone, and not just that the path is narrower. */
bool datagram_error_is_fatal(int error);
