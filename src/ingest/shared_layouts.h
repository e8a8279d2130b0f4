/* Routers of one make send the same templates, so a listener keeps each layout, and its conversion, only
 * once. All zeros is an empty table of them. */
#pragma once

#include "weir/base/table.h"
#include "weir/wire/protocol/input_protocol.h"

struct shared_layout {
    struct layout *layout;
    struct transform *conversions[2]; /* made at first use; the second is for a known boot time, or for
                                      sampled NetFlow v5 */
    struct table_entry entry;
    uint64_t key[2];
    size_t users;
};

/* NULL without memory. */
struct shared_layout *shared_layout_acquire(struct table *shared_layouts, struct layout *layout,
                                            const struct input_protocol *protocol, uint16_t template_id,
                                            uint64_t seed);
void shared_layout_release(struct table *shared_layouts, struct shared_layout *shared_layout);
