/* The peers of a carrier, each with the port that stands for it towards usrsctp.
 *
 * A peer without an association is a stranger. It is remembered from its INIT on, as its cookie names that
 * port, and one address can push out only strangers of its own. */
#pragma once

#include "transport/net/datagram_reader.h"
#include "weir/base/table.h"

struct tunnel_peer {
    struct peer_key {
        struct endpoint endpoint; /* the port is UDP's, or 0 */
        uint16_t sctp_port;
    } key;
    uint16_t virtual_port;
    struct datagram_path path;
    struct tunnel_user *tunnel_user; /* NULL for a stranger */
    bool closing;
    size_t received_cost; /* see sctp_tunnel_intake */

    struct table_entry by_key, by_port;
    struct peer_host *host;
    struct list node, host_node; /* of a stranger */
};

struct peer_table {
    struct table by_key, by_port, hosts;
    struct list unassociated; /* the longest silent first */
    size_t unassociated_count, closing_count;
    uint16_t last_port;
};

void peer_table_init(struct peer_table *table);

/* No peer may have a rider. */
void peer_table_free(struct peer_table *table);

struct tunnel_peer *peer_table_find(const struct peer_table *table, const struct peer_key *key);
struct tunnel_peer *peer_table_find_virtual(const struct peer_table *table, uint16_t port);

/* Adds a stranger, for the caller to keep or forget. NULL without room. */
struct tunnel_peer *peer_table_add(struct peer_table *table, const struct peer_key *key);

/* Makes the peer the newest stranger, which may cost an older one its place. */
void peer_table_keep(struct peer_table *table, struct tunnel_peer *peer);
void peer_table_forget(struct peer_table *table, struct tunnel_peer *peer);

void peer_table_attach(struct peer_table *table, struct tunnel_peer *peer, struct tunnel_user *tunnel_user);
void peer_table_set_closing(struct peer_table *table, struct tunnel_peer *peer, bool closing);
