/* A UDP socket that sends to one peer, in batches. The links of UDP and DTLS both use it. */
#pragma once

#include "transport/net/resolver.h"
#include "weir/transport/link_settings.h"

struct datagram_writer {
    int fd; /* -1 while closed; the owner sets that at first */
    union socket_address peer;
    int mtu;
    bool ipv6;
    bool source_by_message; /* set by the owner; the socket is then not connected */
    bool segmenting;        /* the kernel can cut one write into datagrams (UDP_SEGMENT) */
    /* The next socket asks for this port again, because some collectors tell exporters apart by their
     * port. */
    uint16_t local_port;
};

/* Opens a socket to one of the resolved addresses, in place of any earlier socket. It starts at
 * `*address_index`, and advances that past each address that fails. If all fail, it breaks the link, sets
 * errno and returns false. */
MUST_USE bool datagram_writer_dial(struct datagram_writer *writer, const struct resolver *resolved,
                                   size_t *address_index, struct link *link);

/* Closes the socket, if it is open. */
void datagram_writer_close(struct datagram_writer *writer);

/* Asks the kernel for the path's MTU, and returns the largest payload that travels without fragmentation. The
 * result is at most 1452 bytes. */
size_t datagram_writer_path_size(struct datagram_writer *writer);

/* Returns the largest payload that a datagram can have in the peer's address family. */
size_t datagram_writer_limit(const struct datagram_writer *writer);

/* Sends each message as one datagram, and returns how many were sent. That is fewer than all if the socket is
 * full. It breaks the link if the peer seems to be gone. That can happen even though all were sent, because
 * an ICMP error may come at once, as it does on loopback. */
size_t datagram_writer_send(struct datagram_writer *writer, struct message_run datagrams, struct link *link);

/* Takes a pending error or one datagram off the socket. `*size` gives the room in `datagram`, and is set to
 * the number of bytes read. Returns 0 or an error number. */
int datagram_writer_receive(struct datagram_writer *writer, uint8_t *datagram, size_t *size);

/* Lets a socket send from addresses that this host does not have. Returns false on failure, and sets
 * errno. */
bool socket_make_transparent(int fd, bool ipv6);

/* Returns whether an error on the socket means that the peer is gone. A full buffer, a small MTU and a
 * shortage on this host do not. */
bool datagram_error_is_fatal(int error);
