/* Stores equal layouts, and their conversions, only once for a listener. Routers of one make send the same
 * templates, so this saves memory and CPU cache. A table that is all zeros is empty. */
#pragma once

#include "weir/base/table.h"
#include "weir/wire/protocol/input_protocol.h"

struct shared_layout {
    struct layout *layout;
    struct transform *conversions[2]; /* made at first use; the second is for a known boot time */
    struct table_entry entry;
    uint64_t key[2];
    size_t users;
};

/* Returns the entry for this layout in this protocol, and counts one more user. A new entry takes its own
 * reference to the layout. Returns NULL without memory. */
struct shared_layout *shared_layout_acquire(struct table *shared_layouts, struct layout *layout,
                                            const struct input_protocol *protocol, uint16_t template_id,
                                            uint64_t seed);

/* Counts one user less. The last user frees the entry and its conversions. */
void shared_layout_release(struct table *shared_layouts, struct shared_layout *shared_layout);
