/* Finds equal layouts by their hash, and counts the users of each. */
#include "ingest/session/shared_layouts.h"

#include <assert.h>
#include <stdlib.h>

struct shared_layout *shared_layout_acquire(struct table *shared_layouts, struct layout *layout,
                                            const struct input_protocol *protocol, uint16_t template_id,
                                            uint64_t seed)
{
    /* Two fixed templates may have equal layouts and different conversions, so their IDs keep them apart. */
    uint64_t fixed_id = protocol->templates ? 0 : template_id;
    uint64_t key[2] = {layout_hash(layout, seed), fixed_id << 16 | protocol->version};
    struct shared_layout *shared_layout = TABLE_FIND(shared_layouts, &key, struct shared_layout, entry);
    if (!shared_layout || !layout_equal(shared_layout->layout, layout)) {
        if (!(shared_layout = malloc(sizeof *shared_layout)))
            return NULL;
        *shared_layout = (struct shared_layout){layout_ref(layout), .key = {key[0], key[1]}};
        table_insert(shared_layouts, &shared_layout->entry, shared_layout->key, sizeof key);
    }
    shared_layout->users++;
    return shared_layout;
}

void shared_layout_release(struct table *shared_layouts, struct shared_layout *shared_layout)
{
    assert(shared_layout->users);
    if (--shared_layout->users)
        return;
    table_remove(shared_layouts, &shared_layout->entry);
    transform_free(shared_layout->conversions[0]);
    transform_free(shared_layout->conversions[1]);
    layout_unref(shared_layout->layout);
    free(shared_layout);
}
