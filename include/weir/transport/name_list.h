/* The certificate names that a listener allows, from its key `allow_names`. */
#pragma once

#include <stddef.h>

struct name_list {
    const char **names;
    size_t count;
};
