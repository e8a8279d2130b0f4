#include "weir/base/range_set.h"

#include <stdlib.h>

void range_set_add(struct range_set *set, uint128 first, uint128 last)
{
    buffer_put(&set->added, &(struct range){first, last}, sizeof(struct range));
}

static int by_first(const void *a, const void *b)
{
    uint128 left = ((const struct range *)a)->first, right = ((const struct range *)b)->first;
    return (left > right) - (left < right);
}

void range_set_seal(struct range_set *set, struct arena *arena)
{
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
}
