/* A set of integers of up to 128 bits, as sorted ranges. Add the ranges, seal, then look up. */
#pragma once

#include "weir/base/arena.h"

__extension__ typedef unsigned __int128 uint128;

struct range {
    uint128 first, last;
};

struct range_set {
    const struct range *ranges;
    size_t count;
    /* In a large set, the span of the ranges is cut into equal slices, each with the last range that starts
     * at or before it. That saves the binary search most of its cache misses. */
    const uint32_t *slices;
    unsigned slice_bits;
    struct buffer added;
};

void range_set_add(struct range_set *set, uint128 first, uint128 last);

/* Sorts and merges, and moves the memory to `arena`. Every set that was added to must be sealed. */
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
