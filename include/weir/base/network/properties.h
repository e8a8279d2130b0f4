/* Settings that weir passes on to a library, such as librdkafka. They are packed into one run of bytes, so
 * that they are easy to copy and compare. */
#pragma once

#include "weir/base/network/peer.h"

struct property {
    const char *name, *value;
    bool secret; /* the value must not be shown */
};

/* Appends a property: "s" if it is secret or else "p", and then its name and value, each with a NUL. */
static inline void property_put(struct buffer *packed, struct property property)
{
    buffer_put_text(packed, property.secret ? "s" : "p");
    buffer_put(packed, property.name, strlen(property.name) + 1);
    buffer_put(packed, property.value, strlen(property.value) + 1);
}

/* Reads the first property in `packed` and moves past it. Returns false at the end. The property's strings
 * point into the packed bytes. */
static inline bool property_next(struct bytes *packed, struct property *property)
{
    const char *name = names_next(packed);
    const char *value = names_next(packed);
    if (!name || !value)
        return false;
    *property = (struct property){name + 1, value, *name == 's'};
    return true;
}

/* Returns the value of the first property with this name, or NULL if there is none. */
static inline const char *property_find(struct bytes packed, const char *name)
{
    for (struct property each; property_next(&packed, &each);)
        if (strcmp(each.name, name) == 0)
            return each.value;
    return NULL;
}
