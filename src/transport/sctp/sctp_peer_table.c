/* Finds the peers of an SCTP tunnel by real or virtual port, and limits those that have no association. */
#include "transport/sctp/sctp_peer_table.h"

#include <assert.h>
#include <stdlib.h>

enum {
    UNASSOCIATED_PEERS_PER_ADDRESS = 2048,
    UNASSOCIATED_PEERS_MAX = 8192,
    PEERS_MAX = 60000, /* each peer needs its own 16-bit virtual port */
};

/* The peers at one IP address. It is freed with the last of them. */
struct peer_host {
    struct table_entry entry;
    struct ip_address address;
    struct list unassociated;
    size_t peer_count, unassociated_count;
};

void peer_table_init(struct peer_table *table)
{
    *table = (struct peer_table){0};
    list_init(&table->unassociated);
}

void peer_table_free(struct peer_table *table)
{
    LIST_EACH (peer, &table->unassociated, struct tunnel_peer, node)
        peer_table_forget(table, peer);
    table_free(&table->by_key);
    table_free(&table->by_port);
    table_free(&table->hosts);
}

struct tunnel_peer *peer_table_find(const struct peer_table *table, const struct peer_key *key)
{
    return TABLE_FIND(&table->by_key, key, struct tunnel_peer, by_key);
}

struct tunnel_peer *peer_table_find_virtual(const struct peer_table *table, uint16_t port)
{
    return TABLE_FIND(&table->by_port, &port, struct tunnel_peer, by_port);
}

static struct peer_host *find_or_add_host(struct peer_table *table, const struct ip_address *address)
{
    struct peer_host *host = TABLE_FIND(&table->hosts, address, struct peer_host, entry);
    if (host || !(host = calloc(1, sizeof *host)))
        return host;
    host->address = *address;
    list_init(&host->unassociated);
    table_insert(&table->hosts, &host->entry, &host->address, sizeof *address);
    return host;
}

struct tunnel_peer *peer_table_add(struct peer_table *table, const struct peer_key *key)
{
    struct tunnel_peer *peer = table->by_port.count < PEERS_MAX ? calloc(1, sizeof *peer) : NULL;
    if (!peer || !(peer->host = find_or_add_host(table, &key->endpoint.address))) {
        free(peer);
        return NULL;
    }
    peer->host->peer_count++;
    peer->key = *key;
    do
        peer->virtual_port = ++table->last_port;
    while (!peer->virtual_port || peer_table_find_virtual(table, peer->virtual_port));
    table_insert(&table->by_key, &peer->by_key, &peer->key, sizeof *key);
    table_insert(&table->by_port, &peer->by_port, &peer->virtual_port, sizeof peer->virtual_port);
    return peer;
}

/* Does nothing if the peer is not in the lists. */
static void remove_from_unassociated(struct peer_table *table, struct tunnel_peer *peer)
{
    table->unassociated_count -= list_linked(&peer->node);
    peer->host->unassociated_count -= list_linked(&peer->node);
    list_remove(&peer->node);
    list_remove(&peer->host_node);
}

void peer_table_keep(struct peer_table *table, struct tunnel_peer *peer)
{
    struct peer_host *host = peer->host;
    remove_from_unassociated(table, peer);
    peer->tunnel_user = NULL;
    list_append(&table->unassociated, &peer->node);
    list_append(&host->unassociated, &peer->host_node);
    table->unassociated_count++;
    if (++host->unassociated_count > UNASSOCIATED_PEERS_PER_ADDRESS)
        peer_table_forget(table, LIST_FIRST_ITEM(&host->unassociated, struct tunnel_peer, host_node));
    else if (table->unassociated_count > UNASSOCIATED_PEERS_MAX)
        peer_table_forget(table, LIST_FIRST_ITEM(&table->unassociated, struct tunnel_peer, node));
}

void peer_table_forget(struct peer_table *table, struct tunnel_peer *peer)
{
    assert(!peer->tunnel_user);
    peer_table_set_closing(table, peer, false);
    remove_from_unassociated(table, peer);
    if (--peer->host->peer_count == 0) {
        table_remove(&table->hosts, &peer->host->entry);
        free(peer->host);
    }
    table_remove(&table->by_key, &peer->by_key);
    table_remove(&table->by_port, &peer->by_port);
    free(peer);
}

void peer_table_attach(struct peer_table *table, struct tunnel_peer *peer, struct tunnel_user *tunnel_user)
{
    remove_from_unassociated(table, peer);
    peer->tunnel_user = tunnel_user;
}

void peer_table_set_closing(struct peer_table *table, struct tunnel_peer *peer, bool closing)
{
    table->closing_count = table->closing_count - peer->closing + closing;
    peer->closing = closing;
}
