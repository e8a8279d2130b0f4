/* Sets of positions in a disk queue, for records of one kind. A set is a buffer of ranges that are in
 * order and do not overlap. */
#pragma once

#include "weir/base/buffer.h"

/* The positions from `start` up to, but not including, `end`. */
struct spool_range {
    uint64_t start, end;
};

/* Appends a range, unless it is empty. The caller keeps the ranges in order. */
void spool_ranges_add(struct buffer *ranges, struct spool_range range);

/* Returns the first part of `within` that no range covers. If there is none, the result is empty and lies
 * at the end of `within`. */
struct spool_range spool_ranges_first_gap(const struct buffer *ranges, struct spool_range within);

/* Returns how many positions in `within` no range covers. */
uint64_t spool_ranges_uncovered(const struct buffer *ranges, struct spool_range within);
