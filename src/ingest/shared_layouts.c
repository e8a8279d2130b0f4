#include "weir/ingest/shared_layouts.h"

#include <stdlib.h>

struct in_shape *in_shape_acquire(struct table *shapes, struct layout *layout, uint16_t version,
                                  uint64_t seed)
{
    uint64_t key[2] = {layout_hash(layout, seed), version};
    struct in_shape *shape = TABLE_FIND(shapes, &key, struct in_shape, entry);
    if (!shape || !layout_equal(shape->layout, layout)) {
        if (!(shape = malloc(sizeof *shape)))
            return NULL;
        *shape = (struct in_shape){layout_ref(layout), .key = {key[0], key[1]}};
        table_insert(shapes, &shape->entry, shape->key, sizeof key);
    }
    shape->users++;
    return shape;
}

void in_shape_release(struct table *shapes, struct in_shape *shape)
{
    if (--shape->users)
        return;
    table_remove(shapes, &shape->entry);
    recipe_free(shape->conversions[0]);
    recipe_free(shape->conversions[1]);
    layout_unref(shape->layout);
    free(shape);
}
