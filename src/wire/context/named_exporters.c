/* Finds the longest matching prefix with a binary search. Two prefixes are either apart or nested. So the
 * match is the last prefix that starts at or before the address, or one of the prefixes around that one. */
#include "weir/wire/context/named_exporters.h"

#include <stdlib.h>

static int compare_addresses(const struct ip_address *a, const struct ip_address *b)
{
    return a->len != b->len ? a->len - b->len : memcmp(a->bytes, b->bytes, sizeof a->bytes);
}

/* A prefix comes before those that it contains. */
static int compare_prefixes(const void *left, const void *right)
{
    const struct prefix *a = &((const struct named_prefix *)left)->prefix,
                        *b = &((const struct named_prefix *)right)->prefix;
    int order = compare_addresses(&a->address, &b->address);
    return order ? order : b->host_bits - a->host_bits;
}

static bool contains(const struct prefix *prefix, struct ip_address address)
{
    if (address.len != prefix->address.len)
        return false;
    ip_keep_prefix(address.bytes, address.len, address.len * 8U - prefix->host_bits);
    return compare_addresses(&address, &prefix->address) == 0;
}

/* Returns the first prefix from `inner` outwards that contains the address, or NULL. */
static const struct named_prefix *first_containing(const struct named_prefix *inner,
                                                   const struct ip_address *address)
{
    while (inner && !contains(&inner->prefix, *address))
        inner = inner->outer;
    return inner;
}

void named_exporters_seal(struct named_exporters *table)
{
    if (table->prefix_count)
        qsort(table->prefixes, table->prefix_count, sizeof *table->prefixes, compare_prefixes);
    for (size_t i = 1; i < table->prefix_count; i++) {
        struct named_prefix *each = &table->prefixes[i];
        /* Repeats of a prefix must not make the way outwards longer. */
        each->outer = compare_prefixes(each - 1, each) == 0
                          ? each[-1].outer
                          : first_containing(each - 1, &each->prefix.address);
    }
}

const struct named_exporter *named_exporters_find(const struct named_exporters *table,
                                                  const struct ip_address *address)
{
    size_t low = 0, high = table ? table->prefix_count : 0;
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (compare_addresses(&table->prefixes[middle].prefix.address, address) <= 0)
            low = middle + 1;
        else
            high = middle;
    }
    const struct named_prefix *found = low ? first_containing(&table->prefixes[low - 1], address) : NULL;
    return found ? found->exporter : NULL;
}

static int compare_with_label(const void *label, const void *exporter)
{
    return strcmp(label, ((const struct named_exporter *)exporter)->label);
}

const struct named_exporter *named_exporters_with_label(const struct named_exporters *table,
                                                        const char *label)
{
    return table->count ? bsearch(label, table->items, table->count, sizeof *table->items, compare_with_label)
                        : NULL;
}
