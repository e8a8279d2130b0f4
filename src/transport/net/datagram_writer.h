/* A UDP socket that sends to one peer, in batches. */
#pragma once

#include "transport/net/resolver.h"
#include "weir/transport/link_settings.h"

struct datagram_writer {
    int fd; /* -1 while closed */
    union socket_address peer;
    int mtu;
    bool ipv6;
    bool source_by_message; /* set by the owner; the socket is then not connected */
    bool segmenting;        /* the path takes UDP_SEGMENT */
    uint16_t local_port;    /* asked for again on reconnecting, since some collectors key exporters by port */
};

/* Tries the addresses from `*turn` on, which it moves past those that fail. Breaks the link if all do,
 * and sets errno. */
MUST_USE bool datagram_writer_dial(struct datagram_writer *writer, const struct resolver *resolved,
                                   size_t *address_index, struct link *link);
void datagram_writer_close(struct datagram_writer *writer);

/* The largest payload that the path carries unfragmented, at most 1452; and the largest at all. */
size_t datagram_writer_path_size(struct datagram_writer *writer);
size_t datagram_writer_limit(const struct datagram_writer *writer);

/* Returns how many were sent: fewer than all if the socket is full. Breaks the link if the peer seems
 * gone, also for an ICMP error that came at once, as on loopback, after every datagram was sent. */
size_t datagram_writer_send(struct datagram_writer *writer, struct message_run datagrams, struct link *link);

/* Takes an error, or a datagram of up to `*size` bytes, off the socket. Returns an error number. */
int datagram_writer_receive(struct datagram_writer *writer, uint8_t *datagram, size_t *size);

/* Lets a socket send from addresses that the host does not have. False with errno. */
bool socket_make_transparent(int fd, bool ipv6);

/* Whether an error on the socket says that the peer is gone, and not just that the path is narrow or full. */
bool datagram_error_is_fatal(int error);
