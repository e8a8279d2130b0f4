/* A set of integers of up to 128 bits, stored as sorted ranges. Start with a zeroed struct, add all the
 * ranges, call range_set_seal once, and then look values up. */
#pragma once

#include "weir/base/arena.h"

__extension__ typedef unsigned __int128 uint128;

struct range {
    uint128 first, last; /* both are included */
};

struct range_set {
    const struct range *ranges; /* sorted, and without overlaps */
    size_t count;
    /* An index that saves the binary search most of its cache misses; NULL in a small set. The span of all
     * ranges is cut into slices of 2^slice_bits values. For each slice, the index holds the position of the
     * last range that starts at or before the slice's first value. */
    const uint32_t *slices;
    unsigned slice_bits;
    struct buffer added; /* the ranges as they were added, until they are sorted */
};

/* Adds the values from `first` to `last`. Ranges may overlap and come in any order. */
void range_set_add(struct range_set *set, uint128 first, uint128 last);

/* Makes the set ready for lookups: sorts and merges the ranges, and moves the memory to `arena`. Call it on
 * every set that has had a range added, even after an error, or that memory leaks. */
void range_set_seal(struct range_set *set, struct arena *arena);

static inline bool range_set_has(const struct range_set *set, uint128 value)
{
    if (!set->count)
        return false;
    const struct range *at = set->ranges;
    size_t count = set->count;
    if (set->slices) {
        if (value < at->first || value > at[count - 1].last)
            return false;
        const uint32_t *slice = set->slices + (size_t)((value - at->first) >> set->slice_bits);
        at += slice[0];
        count = slice[1] - slice[0] + 1;
    }
    for (; count > 1; count -= count / 2)
        at += at[count / 2].first <= value ? count / 2 : 0;
    return value - at->first <= at->last - at->first;
}
