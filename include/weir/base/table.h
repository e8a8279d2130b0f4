/* An intrusive hash table. Each has a random seed, since peers choose the keys. Insertion cannot
 * fail: without memory to grow, the chains just get longer. All zeros is an empty table. */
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
    struct table_entry **buckets; /* NULL while the one chain in `first` is enough */
    struct table_entry *first;
    size_t bucket_count;
    size_t count;
    uint64_t seed;
};

/* `key` must stay in place and unchanged while the entry is in the table, and have no padding. */
void table_insert(struct table *table, struct table_entry *entry, const void *key, size_t key_len);
void table_remove(struct table *table, struct table_entry *entry);

/* Returns the struct that holds the entry `offset` bytes in, or NULL. */
void *table_find(const struct table *table, const void *key, size_t key_len, size_t offset);
#define TABLE_FIND(table, key, type, member) \
    ((type *)table_find(table, key, sizeof *(key), offsetof(type, member)))

/* Frees the buckets; the entries belong to their owners. */
void table_free(struct table *table);

uint64_t random_seed(void);
uint64_t hash_bytes(const void *data, size_t len, uint64_t seed);
