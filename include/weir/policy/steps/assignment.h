/* The values of `set` and the pairs of `rename`. */
#pragma once

#include "weir/policy/field/field_name.h"

struct assignment {
    struct field_name target;
    element_id element; /* the one of the target's elements that the value fits */
    uint16_t length;    /* of the field, when it is added */
    struct bytes value; /* as on the wire; for a number, eight bytes of which the last count */
    size_t digits;      /* the bytes that a number needs; 0 for other values */
};

MUST_USE bool assignment_parse(struct assignment *assignment, struct field_name target, const char *text,
                               bool quoted, struct arena *arena, struct problem *problem);

/* The sampling rate that it sets, or 0. */
uint32_t assignment_rate(const struct assignment *assignment);

struct renaming {
    struct field_name from, to;
};

/* Fails unless the new element can hold every value of the old. */
MUST_USE bool renaming_check(const struct renaming *renaming, struct problem *problem);

/* The element that `element` becomes; false if the renaming leaves it alone. */
bool renaming_apply(const struct renaming *renaming, element_id element, element_id *renamed);
