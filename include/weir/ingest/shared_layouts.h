/* Routers of one make send the same templates, so a listener keeps each layout, and its conversion, only
 * once. All zeros is an empty table of them. */
#pragma once

#include "weir/base/table.h"
#include "weir/wire/protocol/convert.h"

struct in_shape {
    struct layout *layout;
    struct recipe *conversions[2]; /* made at first use; the second is for a known boot time, or for sampled
                                      NetFlow v5 */
    struct table_entry entry;
    uint64_t key[2];
    size_t users;
};

/* NULL without memory. */
struct in_shape *in_shape_acquire(struct table *shapes, struct layout *layout, uint16_t version,
                                  uint64_t seed);
void in_shape_release(struct table *shapes, struct in_shape *shape);
