/* Stretches of a disk queue's records of one kind, by their places: a buffer of them, in order and apart. */
#pragma once

#include "weir/base/buffer.h"

struct stretch {
    uint64_t start, end;
};

/* Adds one at the end, unless it is empty. */
void stretches_add(struct buffer *stretches, struct stretch stretch);

/* The first part of `within` that none of them covers. Without one, it is empty and at the end. */
struct stretch stretches_first_gap(const struct buffer *stretches, struct stretch within);
uint64_t stretches_uncovered(const struct buffer *stretches, struct stretch within);
