/* Builds a range set: sorts and merges its ranges, and indexes a large one. */
#include "weir/base/range_set.h"

#include <assert.h>
#include <stdlib.h>

/* A set with at least this many ranges gets an index of slices. */
enum { SLICED_FROM = 64 };

void range_set_add(struct range_set *set, uint128 first, uint128 last)
{
    assert(!set->ranges); /* the set is still being built */
    buffer_put(&set->added, &(struct range){first, last}, sizeof(struct range));
}

static int by_first(const void *a, const void *b)
{
    uint128 left = ((const struct range *)a)->first, right = ((const struct range *)b)->first;
    return (left > right) - (left < right);
}

/* Builds the index, with slices just wide enough that there are no more of them than ranges. One extra item
 * at the end lets a lookup always read the item after its own slice. */
static void add_slices(struct range_set *set, struct arena *arena)
{
    uint128 first = set->ranges[0].first, span = set->ranges[set->count - 1].last - first;
    while (span >> set->slice_bits >= set->count)
        set->slice_bits++;
    size_t last = (size_t)(span >> set->slice_bits);
    uint32_t *slices = arena_alloc(arena, last + 2, sizeof *slices), at = 0;
    for (size_t i = 0; i <= last; i++) {
        while (at + 1 < set->count && set->ranges[at + 1].first - first <= (uint128)i << set->slice_bits)
            at++;
        slices[i] = at;
    }
    slices[last + 1] = (uint32_t)set->count - 1;
    set->slices = slices;
}

void range_set_seal(struct range_set *set, struct arena *arena)
{
    assert(!set->ranges);
    size_t count = set->added.len / sizeof(struct range);
    struct range *ranges = arena_adopt(arena, &set->added);
    qsort(ranges, count, sizeof *ranges, by_first);
    size_t kept = 0;
    for (size_t i = 0; i < count; i++) {
        if (!kept || ranges[i].first > ranges[kept - 1].last)
            ranges[kept++] = ranges[i];
        else if (ranges[i].last > ranges[kept - 1].last)
            ranges[kept - 1].last = ranges[i].last;
    }
    set->ranges = ranges;
    set->count = kept;
    if (kept >= SLICED_FROM)
        add_slices(set, arena);
}
