/* Records as JSON. Written here rather than with jansson, which cannot hold a 64-bit counter. */
#pragma once

#include "weir/wire/dictionary.h"
#include "weir/wire/structured.h"

/* A quoted string; ill-formed UTF-8 becomes U+FFFD. */
void json_put_string(struct buffer *out, struct bytes text);

/* Appends `,"name":value` for each element of the record. One that is repeated gets an array. */
void json_put_fields(struct buffer *out, const struct layout *layout, struct bytes record,
                     struct layout_source source, struct vocabulary vocabulary);
