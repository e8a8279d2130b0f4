/* The peers of one SCTP tunnel, each with the virtual port by which usrsctp knows it (see sctp_tunnel.h).
 *
 * A peer is "unassociated" while no socket is attached to it. The table must remember such a peer from its
 * INIT chunk on, because the cookie that usrsctp returns contains the virtual port. The number of
 * unassociated peers is limited, both in total and for each address. An address that exceeds its own limit
 * evicts only its own peers. */
#pragma once

#include "transport/net/datagram_reader.h"
#include "weir/base/table.h"

struct tunnel_peer {
    struct peer_key {
        struct endpoint endpoint; /* its port is the UDP port, or 0 over raw IP */
        uint16_t sctp_port;
    } key;
    uint16_t virtual_port;
    struct datagram_path path;       /* where packets for the peer are sent */
    struct tunnel_user *tunnel_user; /* NULL if the peer is unassociated */
    bool closing;                    /* our socket is closed, and the SCTP shutdown is still under way */
    size_t received_cost;            /* see sctp_tunnel_received_cost */

    struct table_entry by_key, by_port;
    struct peer_host *host;
    struct list node, host_node; /* in the unassociated lists of the table and of the host */
};

struct peer_table {
    struct table by_key, by_port, hosts;
    struct list unassociated; /* the peer that has been silent longest comes first */
    size_t unassociated_count, closing_count;
    uint16_t last_port; /* the virtual port that was assigned last */
};

/* Makes an empty table. The table must not be moved afterwards. */
void peer_table_init(struct peer_table *table);

/* Frees the table's peers, which must all be unassociated. */
void peer_table_free(struct peer_table *table);

/* Returns the peer with this real address and these real ports, or NULL. */
struct tunnel_peer *peer_table_find(const struct peer_table *table, const struct peer_key *key);

/* Returns the peer with this virtual port, or NULL. */
struct tunnel_peer *peer_table_find_virtual(const struct peer_table *table, uint16_t port);

/* Adds a peer and gives it a free virtual port. The caller must then keep, attach or forget it. Returns NULL
 * if the table is full or memory runs out. */
struct tunnel_peer *peer_table_add(struct peer_table *table, const struct peer_key *key);

/* Makes `peer` the newest unassociated peer, and detaches its socket if it has one. This may evict and free
 * an older unassociated peer. */
void peer_table_keep(struct peer_table *table, struct tunnel_peer *peer);

/* Removes and frees a peer. No socket may be attached to it. */
void peer_table_forget(struct peer_table *table, struct tunnel_peer *peer);

/* Attaches a socket to the peer, which then cannot be evicted. */
void peer_table_attach(struct peer_table *table, struct tunnel_peer *peer, struct tunnel_user *tunnel_user);

/* Sets peer->closing, and keeps the table's closing_count in step. */
void peer_table_set_closing(struct peer_table *table, struct tunnel_peer *peer, bool closing);
