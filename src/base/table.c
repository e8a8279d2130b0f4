/* Implements the hash table with one chain of entries for each bucket. */
#include "weir/base/table.h"

#include "weir/base/clock.h"

#include <stdlib.h>
#include <sys/random.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

/* A table with up to this many entries has one chain and allocates nothing. */
enum { SMALL_TABLE = 4 };

/* Early in boot, the kernel may have no entropy yet. The time is random enough until it has. */
uint64_t random_seed(void)
{
    uint64_t seed;
    return getrandom(&seed, sizeof seed, GRND_NONBLOCK) < 0 ? (uint64_t)clock_microseconds() : seed;
}

uint64_t hash_bytes(const void *data, size_t len, uint64_t seed)
{
    return XXH3_64bits_withSeed(data, len, seed);
}

static struct table_entry **chain_of(struct table *table, uint32_t hash)
{
    return table->buckets ? &table->buckets[hash & (table->bucket_count - 1)] : &table->first;
}

static void link_entry(struct table *table, struct table_entry *entry)
{
    struct table_entry **chain = chain_of(table, entry->hash);
    entry->next = *chain;
    *chain = entry;
}

/* Doubles the number of buckets. Without memory, the table stays as it is. */
static void grow(struct table *table)
{
    struct table old = *table;
    size_t count = size_max(old.bucket_count * 2, 16);
    struct table_entry **buckets = calloc(count, sizeof(struct table_entry *));
    if (!buckets)
        return;
    table->buckets = buckets;
    table->bucket_count = count;
    table->first = NULL;
    for (uint32_t i = 0; i < size_max(old.bucket_count, 1); i++) {
        for (struct table_entry *entry = *chain_of(&old, i), *next; entry; entry = next) {
            next = entry->next;
            link_entry(table, entry);
        }
    }
    free(old.buckets);
}

void table_insert(struct table *table, struct table_entry *entry, const void *key, size_t key_len)
{
    if (!table->seed)
        table->seed = random_seed();
    if (table->count >= size_max(table->bucket_count, SMALL_TABLE))
        grow(table);
    entry->key = key;
    entry->key_len = (uint32_t)key_len;
    entry->hash = (uint32_t)hash_bytes(key, key_len, table->seed);
    link_entry(table, entry);
    table->count++;
}

void table_remove(struct table *table, struct table_entry *entry)
{
    struct table_entry **at = chain_of(table, entry->hash);
    while (*at != entry)
        at = &(*at)->next;
    *at = entry->next;
    table->count--;
}

void *table_find(const struct table *table, const void *key, size_t key_len, size_t offset)
{
    /* In a small table, comparing the few keys is faster than hashing one. */
    uint32_t hash = table->buckets ? (uint32_t)hash_bytes(key, key_len, table->seed) : 0;
    struct table_entry *entry =
        table->buckets ? table->buckets[hash & (table->bucket_count - 1)] : table->first;
    for (; entry; entry = entry->next)
        if ((!table->buckets || entry->hash == hash) && entry->key_len == key_len &&
            memcmp(entry->key, key, key_len) == 0)
            return (char *)entry - offset;
    return NULL;
}

void table_free(struct table *table)
{
    free(table->buckets);
    *table = (struct table){0};
}
