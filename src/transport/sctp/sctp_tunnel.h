/* Carries the packets of usrsctp over weir's own sockets, raw IP or UDP (RFC 6951), inside the event loop.
 * Each listener and each association that a link starts has its own tunnel.
 *
 * usrsctp sees only one address. Each tunnel and each of its peers is a "virtual port" at that address. The
 * tunnel translates between real and virtual ports in every packet, as a NAT does. So a look-up costs the
 * same for any number of peers, and the stack never sees a packet for another program's port.
 *
 * The state of usrsctp is global to the process, and so is the state of this module. Only one event loop may
 * use it. */
#pragma once

#include "transport/sctp/sctp_socket.h"
#include "weir/base/list.h"

struct sctp_tunnel;

/* A usrsctp socket, as its tunnel sees it. The owner zeroes it and sets `notify`. */
struct tunnel_user {
    struct sctp_tunnel *tunnel;
    struct tunnel_peer *peer; /* NULL for a listener, or once a newer socket has taken over the peer */
    struct list node;
    /* Called when the socket may have new events: after a packet for it, after an ICMP error, and at regular
     * intervals, because the stack's timers raise events too. `error` is an error number or 0. */
    void (*notify)(struct tunnel_user *tunnel_user, int error);
};

/* Opens a tunnel on the URL's addresses, and attaches `tunnel_user` as its listener. On failure, it returns
 * false and fills in `problem`. */
MUST_USE bool sctp_tunnel_listen(struct tunnel_user *tunnel_user, const struct sctp_request *request,
                                 struct problem *problem);

/* Opens a tunnel whose only peer is at `address`, and attaches `tunnel_user` to that peer. On failure, it
 * returns false and fills in `problem`. */
MUST_USE bool sctp_tunnel_connect(struct tunnel_user *tunnel_user, const struct sctp_request *request,
                                  const union socket_address *address, struct problem *problem);

/* Attaches a socket that `listener` has accepted from the virtual port `peer_port`, and stores the peer's
 * real address and SCTP port in `from`. Returns false if that peer has been evicted meanwhile. */
MUST_USE bool sctp_tunnel_join(struct tunnel_user *tunnel_user, const struct tunnel_user *listener,
                               uint16_t peer_port, struct endpoint *from);

/* Returns the one address that usrsctp must use, for both ends of every association. */
void *sctp_tunnel_address(void);

/* Returns the virtual port that the usrsctp socket must bind to. */
uint16_t sctp_tunnel_own_port(const struct tunnel_user *tunnel_user);

/* Returns the virtual port that the usrsctp socket must connect to. `tunnel_user` must have a peer. */
uint16_t sctp_tunnel_peer_port(const struct tunnel_user *tunnel_user);

/* Returns the bytes of memory that the stack would need to keep every packet that this association has
 * received. The stack does keep the packets that follow a missing chunk, and does not report their cost. */
size_t sctp_tunnel_received_cost(const struct tunnel_user *tunnel_user);

/* Passes the packets that have already arrived to the stack. */
void sctp_tunnel_drain(const struct tunnel_user *tunnel_user);

/* Detaches the socket, if it was ever attached. A tunnel is freed soon after its last socket has left. With
 * `closing`, it stays for up to a second, so that the association can shut down in order. */
void sctp_tunnel_leave(struct tunnel_user *tunnel_user, bool closing);
