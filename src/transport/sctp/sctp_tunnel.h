/* Carries usrsctp's packets over our own sockets, raw IP or UDP (RFC 6951), inside the event loop.
 *
 * usrsctp sees a single address. Each carrier and each of its peers is a port at that address, and the
 * real ports are written into packets on their way out, as a NAT would. So a look-up costs the same for
 * any number of peers, and the stack never hears of a packet for another program's port.
 *
 * usrsctp's state is global to the process, and so is this module's: one loop only may use it. */
#pragma once

#include "transport/sctp/sctp_socket.h"
#include "weir/base/list.h"

struct sctp_tunnel;

/* A usrsctp socket, as its carrier sees it. */
struct tunnel_user {
    struct sctp_tunnel *tunnel;
    struct tunnel_peer *peer; /* NULL for a listener */
    struct list node;
    /* After a packet for it, or an ICMP `error`; and now and then, since timers raise events too. */
    void (*notify)(struct tunnel_user *tunnel_user, int error);
};

/* Each boards the rider. False with the cause. */
MUST_USE bool sctp_tunnel_listen(struct tunnel_user *tunnel_user, const struct sctp_request *request,
                                 struct problem *problem);
MUST_USE bool sctp_tunnel_connect(struct tunnel_user *tunnel_user, const struct sctp_request *request,
                                  const union socket_address *address, struct problem *problem);

/* Boards the socket that a listener has accepted from this port. False if that peer is forgotten. */
MUST_USE bool sctp_tunnel_join(struct tunnel_user *tunnel_user, const struct tunnel_user *listener,
                               uint16_t peer_port, struct endpoint *from);

/* What usrsctp must be given: the one address, and the ports that stand for the rider's two ends. */
void *sctp_tunnel_address(void);
uint16_t sctp_tunnel_own_port(const struct tunnel_user *tunnel_user);
uint16_t sctp_tunnel_peer_port(const struct tunnel_user *tunnel_user);

/* The memory that the stack would need to keep every packet of the rider's association so far. Behind a gap,
 * it does keep them, and tells nobody. */
size_t sctp_tunnel_received_cost(const struct tunnel_user *tunnel_user);

/* Passes on the packets that have already arrived. */
void sctp_tunnel_drain(const struct tunnel_user *tunnel_user);

/* With `closing`, the carrier stays a moment, so that the association can shut down in order. */
void sctp_tunnel_leave(struct tunnel_user *tunnel_user, bool closing);
