/* The certificate names that a listener allows, from its key `allow_names`. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

struct name_list {
    const char **names;
    size_t count;
};

/* Returns whether a name from an exporter's certificate fits an entry of the list. */
bool name_list_allows(const struct name_list *allowed, const char *name);
