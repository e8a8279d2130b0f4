/* An intrusive hash table: each item embeds a `struct table_entry`. Every table has its own random seed,
 * because peers choose the keys and could otherwise make them collide. Insertion cannot fail: if there is no
 * memory to grow the table, its chains get longer. A zeroed struct is an empty table. */
#pragma once

#include "weir/base/bytes.h"
#include "weir/base/list.h"

struct table_entry {
    struct table_entry *next;
    const void *key;
    uint32_t key_len;
    uint32_t hash;
};

struct table {
    struct table_entry **buckets; /* NULL while the table is so small that the chain in `first` is enough */
    struct table_entry *first;
    size_t bucket_count; /* 0 or a power of two */
    size_t count;
    uint64_t seed;
};

/* Adds an entry, without checking for another with the same key. The key is not copied, so it must stay in
 * place and unchanged while the entry is in the table. Keys are compared as bytes and must have no
 * padding. */
void table_insert(struct table *table, struct table_entry *entry, const void *key, size_t key_len);

/* Removes an entry, which must be in this table. */
void table_remove(struct table *table, struct table_entry *entry);

/* Returns the item with this key, or NULL. `offset` is the position of the table_entry inside the item. */
void *table_find(const struct table *table, const void *key, size_t key_len, size_t offset);

/* Calls table_find for a key of fixed size. `key` is a pointer to the key. */
#define TABLE_FIND(table, key, type, member) \
    ((type *)table_find(table, key, sizeof *(key), offsetof(type, member)))

/* Frees the buckets and leaves an empty table. The caller frees the items. */
void table_free(struct table *table);

/* Returns a seed for a hash. It never blocks, and it is not good enough for a cryptographic key. */
uint64_t random_seed(void);

/* Returns the 64-bit XXH3 hash. Stored files contain such hashes, so the algorithm must not change. */
uint64_t hash_bytes(const void *data, size_t len, uint64_t seed);
