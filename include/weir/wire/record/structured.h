/* Reads the three list types of RFC 6313 as one shape: a header, then blocks of equal items. */
#pragma once

#include "weir/wire/record/layout.h"

enum { LIST_DEPTH_MAX = 8 };

struct list_block {
    struct field element; /* basicList: what each item is */
    uint16_t template_id; /* the other two: the template of the records */
    struct bytes items;
};

struct list_reader {
    enum element_type type;
    uint8_t semantic;
    struct bytes header; /* all that precedes the items, or the first block of a multi-list */
    struct cursor cursor;
    struct list_block first;
    bool done;
};

/* Either step marks `cursor` failed if the lengths do not add up. */
struct list_reader list_open(enum element_type type, struct bytes value);
bool list_next_block(struct list_reader *reader, struct list_block *block);

/* Take the next item off a cursor over a block's items; a partial one fails the cursor. */
bool list_next_value(struct cursor *items, const struct field *element, struct bytes *value);
bool list_next_record(struct cursor *items, const struct layout *layout, struct bytes *record);

/* Where the templates that lists name are found. */
struct layout_source {
    const struct layout *(*find)(void *owner, uint16_t template_id);
    void *owner;
};

/* Whether every template that the record's lists name, at any depth, is known. */
bool lists_are_resolved(const struct layout *layout, struct bytes record, struct layout_source source);
