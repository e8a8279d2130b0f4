/* RFC 5610: options records that give the type and name of an element. */
#pragma once

#include "weir/wire/element/dictionary.h"
#include "weir/wire/record/layout.h"

bool layout_describes_types(const struct layout *layout);

/* Asked before a dictionary grows, since a peer decides how often it does. */
struct type_budget {
    bool (*charge)(void *owner, size_t bytes);
    void *owner;
};

/* Returns whether the dictionary has changed. */
bool type_record_learn(struct dictionary *types, const struct layout *layout, struct bytes record,
                       struct type_budget budget);
