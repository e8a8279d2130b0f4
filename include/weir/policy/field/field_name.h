/* Fields as a policy names them: an element, or an alias for several. */
#pragma once

#include "weir/base/network/address.h"
#include "weir/wire/element/dictionary.h"

struct field_name {
    size_t count;
    element_id elements[ELEMENTS_PER_NAME];
    bool either_end; /* `ip` and `port` */
    enum element_type types[ELEMENTS_PER_NAME];
    const char *text; /* as written */
};

struct field_list {
    struct field_name *items;
    size_t count;
};

/* `text` must outlive the name. `site` may be NULL. */
MUST_USE bool field_name_parse(const char *text, const struct dictionary *site, struct field_name *name,
                               struct problem *problem);
/* Whether it is an alias, or another word of the policy language. */
bool field_name_is_reserved(const char *text);

bool field_name_covers(const struct field_name *name, element_id element);
bool field_list_covers(const struct field_list *list, element_id element);
