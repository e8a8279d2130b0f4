/* Resolves the field names of a policy. A name stands for one element or for several, as `src_ip` does for
 * the IPv4 and the IPv6 source address. An alias has standard elements, and variants in which some exporters
 * give the same thing. field_choice.h says which of them a record uses. */
#pragma once

#include "weir/base/network/address.h"
#include "weir/wire/element/dictionary.h"

enum { ELEMENTS_PER_END = 8 };

struct field_name {
    size_t count;
    /* The elements are in the order of preference. With `either_end`, those of the source fill the first
     * half. */
    element_id elements[2 * ELEMENTS_PER_END];
    enum element_type types[2 * ELEMENTS_PER_END];
    size_t variant_count; /* how many elements of each end are variants; they follow the standard ones */
    bool either_end;      /* it covers source and destination, as `ip` and `port` do */
    bool is_counter;      /* it is an alias for a counter */
    const char *text;     /* as the policy writes it */
};

struct field_list {
    struct field_name *items;
    size_t count;
};

/* Looks `text` up among the aliases, then in the site's dictionary, then among the built-in elements. `text`
 * must outlive the name, and `site` may be NULL. For an unknown name, `problem` suggests a similar one. */
MUST_USE bool field_name_parse(const char *text, const struct dictionary *site, struct field_name *name,
                               struct problem *problem);

/* Returns the name of an alias, which must exist. */
struct field_name field_name_of_alias(const char *text);

/* Returns a name for one end without its variants. A step that writes a field uses this. */
struct field_name field_name_standard(struct field_name name);

static inline size_t field_name_ends(const struct field_name *name)
{
    return name->either_end ? 2 : 1;
}

/* Returns whether `text` is an alias or another word of the policy language, in any letter case. */
bool field_name_is_reserved(const char *text);

/* Returns whether the name stands for this element. */
bool field_name_covers(const struct field_name *name, element_id element);

/* Returns whether any name in the list stands for this element. */
bool field_list_covers(const struct field_list *list, element_id element);
