/* Stretches of a disk queue's records of one kind, by their positions: a buffer of them, in order and apart.
 */
#pragma once

#include "weir/base/buffer.h"

struct spool_range {
    uint64_t start, end;
};

/* Adds one at the end, unless it is empty. */
void spool_ranges_add(struct buffer *ranges, struct spool_range range);

/* The first part of `within` that none of them covers. Without one, it is empty and at the end. */
struct spool_range spool_ranges_first_gap(const struct buffer *ranges, struct spool_range within);
uint64_t spool_ranges_uncovered(const struct buffer *ranges, struct spool_range within);
