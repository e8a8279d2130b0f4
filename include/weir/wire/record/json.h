/* Records as JSON. Written here rather than with jansson, which cannot hold a 64-bit counter. */
#pragma once

#include "weir/base/network/address.h"
#include "weir/wire/element/dictionary.h"
#include "weir/wire/record/structured.h"

/* A quoted string; ill-formed UTF-8 becomes U+FFFD. */
void json_put_string(struct buffer *out, struct bytes text);

/* What the keys that start with _ say of a record. */
struct json_meta {
    const struct ip_address *exporter; /* may be NULL, as may the three names */
    const char *exporter_name, *route, *output;
    uint32_t domain;
    uint16_t template_id;
    struct layout_source lists;
    struct element_names element_names;
};

/* A whole record, and a newline. An element that is repeated gets an array. */
void json_put_line(struct buffer *out, const struct json_meta *meta, const struct layout *layout,
                   struct bytes record);
