/* Settings that are passed through to a library, packed end to end so that they can be copied and compared as
 * bytes. */
#pragma once

#include "weir/base/network/peer.h"

struct property {
    const char *name, *value;
    bool secret;
};

static inline void property_put(struct buffer *packed, struct property property)
{
    buffer_put_text(packed, property.secret ? "s" : "p");
    buffer_put(packed, property.name, strlen(property.name) + 1);
    buffer_put(packed, property.value, strlen(property.value) + 1);
}

/* Takes the next one off `packed`. */
static inline bool property_next(struct bytes *packed, struct property *property)
{
    const char *name = names_next(packed);
    const char *value = names_next(packed);
    if (!name || !value)
        return false;
    *property = (struct property){name + 1, value, *name == 's'};
    return true;
}

/* NULL if it is not there. */
static inline const char *property_find(struct bytes packed, const char *name)
{
    for (struct property each; property_next(&packed, &each);)
        if (strcmp(each.name, name) == 0)
            return each.value;
    return NULL;
}
