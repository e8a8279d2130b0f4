/* Resolves the field names of a policy. A name stands for one element or for several, as `src_ip` does for
 * the IPv4 and the IPv6 source address. */
#pragma once

#include "weir/base/network/address.h"
#include "weir/wire/element/dictionary.h"

struct field_name {
    size_t count;
    element_id elements[ELEMENTS_PER_NAME];
    bool either_end; /* it covers source and destination, as `ip` and `port` do */
    enum element_type types[ELEMENTS_PER_NAME];
    const char *text; /* as the policy writes it */
};

struct field_list {
    struct field_name *items;
    size_t count;
};

/* Looks `text` up among the aliases, then in the site's dictionary, then among the built-in elements. `text`
 * must outlive the name, and `site` may be NULL. For an unknown name, `problem` suggests a similar one. */
MUST_USE bool field_name_parse(const char *text, const struct dictionary *site, struct field_name *name,
                               struct problem *problem);

/* Returns whether `text` is an alias or another word of the policy language, in any letter case. */
bool field_name_is_reserved(const char *text);

/* Returns whether the name stands for this element. */
bool field_name_covers(const struct field_name *name, element_id element);

/* Returns whether any name in the list stands for this element. */
bool field_list_covers(const struct field_list *list, element_id element);
