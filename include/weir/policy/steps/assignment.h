/* The settings of the `set` step: fields, and the constant that each one gets. */
#pragma once

#include "weir/policy/field/field_name.h"

struct assignment {
    struct field_name target;
    element_id element; /* an alias names several elements; this is the one that the value fits */
    uint16_t length;    /* the length of the field if the step adds it */
    struct bytes value; /* as on the wire; a number has eight bytes, and a field takes the last ones */
    size_t digits;      /* how many bytes a number needs; 0 for other values */
};

struct assignment_list {
    struct assignment *items;
    size_t count;
};

/* Parses `text` as a value for the target. `quoted` says that the operator wrote it in quotes, so that a
 * field of unknown type does not take it as a number. The arena owns the value. */
MUST_USE bool assignment_parse(struct assignment *assignment, struct field_name target, const char *text,
                               bool quoted, struct arena *arena, struct problem *problem);
