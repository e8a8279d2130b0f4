#include "egress/queue/spool_ranges.h"

void stretches_add(struct buffer *stretches, struct stretch stretch)
{
    if (stretch.start < stretch.end)
        buffer_put(stretches, &stretch, sizeof stretch);
}

struct stretch stretches_first_gap(const struct buffer *stretches, struct stretch within)
{
    BUFFER_EACH (each, stretches, const struct stretch) {
        if (each->start > within.start)
            return (struct stretch){within.start, size_min(each->start, within.end)};
        within.start = size_min(size_max(within.start, each->end), within.end);
    }
    return within;
}

uint64_t stretches_uncovered(const struct buffer *stretches, struct stretch within)
{
    uint64_t count = 0;
    for (struct stretch gap; within.start < within.end; within.start = gap.end) {
        gap = stretches_first_gap(stretches, within);
        count += gap.end - gap.start;
    }
    return count;
}
