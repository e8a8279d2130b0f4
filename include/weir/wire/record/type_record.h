/* Reads type records (RFC 5610): options records in which an exporter gives the type and name of an
 * element. */
#pragma once

#include "weir/wire/element/dictionary.h"
#include "weir/wire/record/layout.h"

/* Returns whether the records of this layout are type records. */
bool layout_describes_types(const struct layout *layout);

/* Limits the memory of a dictionary, whose growth the exporter controls. `charge` is called before each new
 * definition, and refuses it by returning false. */
struct type_budget {
    bool (*charge)(void *owner, size_t bytes);
    void *owner;
};

/* Adds the definition in a type record to `types`, and returns whether the dictionary has changed. As RFC
 * 5610 section 3.9 asks, a type record cannot replace a built-in definition, and two that disagree on the
 * type leave the element unknown. */
bool type_record_learn(struct dictionary *types, const struct layout *layout, struct bytes record,
                       struct type_budget budget);
