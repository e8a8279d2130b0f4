/* Finds the gaps between ranges of positions. After a restart, those gaps are the records that must still
 * be sent. */
#include "egress/queue/spool_ranges.h"

void spool_ranges_add(struct buffer *ranges, struct spool_range range)
{
    if (range.start < range.end)
        buffer_put(ranges, &range, sizeof range);
}

struct spool_range spool_ranges_first_gap(const struct buffer *ranges, struct spool_range within)
{
    BUFFER_EACH (each, ranges, const struct spool_range) {
        if (each->start > within.start)
            return (struct spool_range){within.start, size_min(each->start, within.end)};
        within.start = size_min(size_max(within.start, each->end), within.end);
    }
    return within;
}

uint64_t spool_ranges_uncovered(const struct buffer *ranges, struct spool_range within)
{
    uint64_t count = 0;
    for (struct spool_range gap; within.start < within.end; within.start = gap.end) {
        gap = spool_ranges_first_gap(ranges, within);
        count += gap.end - gap.start;
    }
    return count;
}
