/* Fields as a policy names them: an element, or an alias for several. */
#pragma once

#include "weir/wire/element.h"

struct field_name {
    size_t count;
    element_id elements[4];
    bool either_end; /* `ip` and `port` */
};

MUST_USE bool field_name_parse(const char *text, struct field_name *name, struct problem *problem);
bool field_name_covers(const struct field_name *name, element_id element);
