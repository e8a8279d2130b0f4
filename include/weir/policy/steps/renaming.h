/* The settings of the `rename` step: pairs of an old and a new field. */
#pragma once

#include "weir/policy/field/field_name.h"

struct renaming {
    struct field_name from, to;
};

struct renaming_list {
    struct renaming *items;
    size_t count;
};

/* Fails unless the new element can hold every value of the old one. It also refuses the aliases for either
 * end, and the fields of the sampling rate. */
MUST_USE bool renaming_check(const struct renaming *renaming, struct problem *problem);
