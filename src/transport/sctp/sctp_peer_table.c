#include "transport/sctp/sctp_peer_table.h"

#include <stdlib.h>

enum {
    STRANGERS_PER_ADDRESS = 2048,
    STRANGERS_MAX = 8192,
    PEERS_MAX = 60000, /* each needs a port */
};

/* The peers at one address. */
struct peer_home {
    struct table_entry entry;
    struct ip_address address;
    struct list strangers;
    size_t peer_count, stranger_count;
};

void peer_table_init(struct peer_table *table)
{
    *table = (struct peer_table){0};
    list_init(&table->strangers);
}

void peer_table_free(struct peer_table *table)
{
    LIST_EACH (peer, &table->strangers, struct carrier_peer, node)
        peer_table_forget(table, peer);
    table_free(&table->by_key);
    table_free(&table->by_port);
    table_free(&table->homes);
}

struct carrier_peer *peer_table_find(const struct peer_table *table, const struct peer_key *key)
{
    return TABLE_FIND(&table->by_key, key, struct carrier_peer, by_key);
}

struct carrier_peer *peer_table_at_port(const struct peer_table *table, uint16_t port)
{
    return TABLE_FIND(&table->by_port, &port, struct carrier_peer, by_port);
}

static struct peer_home *get_home(struct peer_table *table, const struct ip_address *address)
{
    struct peer_home *home = TABLE_FIND(&table->homes, address, struct peer_home, entry);
    if (home || !(home = calloc(1, sizeof *home)))
        return home;
    home->address = *address;
    list_init(&home->strangers);
    table_insert(&table->homes, &home->entry, &home->address, sizeof *address);
    return home;
}

struct carrier_peer *peer_table_add(struct peer_table *table, const struct peer_key *key)
{
    struct carrier_peer *peer = table->by_port.count < PEERS_MAX ? calloc(1, sizeof *peer) : NULL;
    if (!peer || !(peer->home = get_home(table, &key->endpoint.address))) {
        free(peer);
        return NULL;
    }
    peer->home->peer_count++;
    peer->key = *key;
    do
        peer->port = ++table->last_port;
    while (!peer->port || peer_table_at_port(table, peer->port));
    table_insert(&table->by_key, &peer->by_key, &peer->key, sizeof *key);
    table_insert(&table->by_port, &peer->by_port, &peer->port, sizeof peer->port);
    return peer;
}

static void unlist(struct peer_table *table, struct carrier_peer *peer)
{
    table->stranger_count -= list_linked(&peer->node);
    peer->home->stranger_count -= list_linked(&peer->node);
    list_remove(&peer->node);
    list_remove(&peer->home_node);
}

void peer_table_keep(struct peer_table *table, struct carrier_peer *peer)
{
    struct peer_home *home = peer->home;
    unlist(table, peer);
    peer->rider = NULL;
    list_append(&table->strangers, &peer->node);
    list_append(&home->strangers, &peer->home_node);
    table->stranger_count++;
    if (++home->stranger_count > STRANGERS_PER_ADDRESS)
        peer_table_forget(table, LIST_FIRST_ITEM(&home->strangers, struct carrier_peer, home_node));
    else if (table->stranger_count > STRANGERS_MAX)
        peer_table_forget(table, LIST_FIRST_ITEM(&table->strangers, struct carrier_peer, node));
}

void peer_table_forget(struct peer_table *table, struct carrier_peer *peer)
{
    peer_table_set_closing(table, peer, false);
    unlist(table, peer);
    if (--peer->home->peer_count == 0) {
        table_remove(&table->homes, &peer->home->entry);
        free(peer->home);
    }
    table_remove(&table->by_key, &peer->by_key);
    table_remove(&table->by_port, &peer->by_port);
    free(peer);
}

void peer_table_seat(struct peer_table *table, struct carrier_peer *peer, struct rider *rider)
{
    unlist(table, peer);
    peer->rider = rider;
}

void peer_table_set_closing(struct peer_table *table, struct carrier_peer *peer, bool closing)
{
    table->closing_count = table->closing_count - peer->closing + closing;
    peer->closing = closing;
}
