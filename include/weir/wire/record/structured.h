/* Reads the three list types of RFC 6313 through one interface. Each list is a header and then blocks of
 * items of one kind. Only a subTemplateMultiList can have more or fewer than one block. */
#pragma once

#include "weir/wire/record/layout.h"

/* Lists that are nested deeper than this are not read. */
enum { LIST_DEPTH_MAX = 8 };

struct list_block {
    struct field element; /* in a basicList: what each item is */
    uint16_t template_id; /* in the other two types: the template of the records */
    struct bytes items;
};

struct list_reader {
    enum element_type type;
    uint8_t semantic;
    struct bytes header; /* the bytes before the items, or before the first block of a multi-list */
    struct cursor cursor;
    struct list_block first; /* what the header says about the items */
    bool done;
};

/* Reads the header of a list. `type` must be a list type. If the header is incomplete, the reader's cursor
 * fails. */
struct list_reader list_open(enum element_type type, struct bytes value);

/* Takes the next block. Returns false at the end of the list, and also if the lengths do not add up; only
 * then has the reader's cursor failed. */
bool list_next_block(struct list_reader *reader, struct list_block *block);

/* Takes the next value of a basicList off a cursor over the block's items. Returns false at the end. An
 * incomplete value also gives false, and fails the cursor. */
bool list_next_value(struct cursor *items, const struct field *element, struct bytes *value);

/* Works like list_next_value for the records in a block of the other two list types. */
bool list_next_record(struct cursor *items, const struct layout *layout, struct bytes *record);

/* Looks up the templates that lists refer to. `find` returns NULL for an unknown ID. */
struct layout_source {
    const struct layout *(*find)(void *owner, uint16_t template_id);
    void *owner;
};

/* Returns whether `source` knows every template that the record's lists need, down to LIST_DEPTH_MAX. An
 * empty block needs no template. */
bool lists_are_resolved(const struct layout *layout, struct bytes record, struct layout_source source);
