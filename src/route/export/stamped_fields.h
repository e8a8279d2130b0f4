/* The fields that records will have at one output, while stamps.c and profile_fields.c are choosing them. */
#pragma once

#include "weir/wire/record/transform.h"

/* The most fields that the stamps and a profile together add to a record. */
enum { ADDED_FIELDS_MAX = 12 };

struct stamped_fields {
    const struct layout *layout; /* of the records as the steps leave them */
    struct transform_field *items;
    size_t count;
};

/* Returns the first field with this element, or NULL. */
static inline struct transform_field *stamped_field(const struct stamped_fields *fields, element_id element)
{
    for (size_t i = 0; i < fields->count; i++)
        if (fields->items[i].element == element)
            return &fields->items[i];
    return NULL;
}

/* Returns the value of the record's first field with this element. It is empty if there is no such field. */
static inline struct bytes input_value_of(const struct field_input *from, element_id element)
{
    int index = layout_find(from->layout, element);
    return index < 0 ? (struct bytes){0} : record_field(from->layout, from->record, (size_t)index);
}
