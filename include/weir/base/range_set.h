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
    for (size_t count = set->count; count > 1; count -= count / 2)
        at += at[count / 2].first <= value ? count / 2 : 0;
    return value - at->first <= at->last - at->first;
}
