/* Writes records as lines of JSON. It does not use jansson, whose integers cannot hold an unsigned 64-bit
 * counter. */
#pragma once

#include "weir/base/network/address.h"
#include "weir/wire/element/dictionary.h"
#include "weir/wire/record/structured.h"

/* Appends `text` as a quoted JSON string. Each byte of ill-formed UTF-8 becomes U+FFFD. */
void json_put_string(struct buffer *out, struct bytes text);

/* A flow that is queued for a JSON output ends with its sampling rate, as a float64 in this element. The rate
 * so stays with the flow through the disk queue. The element is the last field type of NetFlow v9. */
#define ELEMENT_QUEUED_RATE ELEMENT(PEN_NETFLOW9, 0x7fff)

/* What a line needs besides the record: the values of the keys that start with `_`, and where to look up list
 * templates and element names. */
struct json_meta {
    const struct ip_address *exporter; /* NULL leaves the key out, here and in the four names */
    const char *exporter_name, *exporter_label, *route, *output;
    uint32_t domain;
    uint16_t template_id;
    double rate;             /* the sampling rate of a flow; 0 leaves the key out */
    bool is_queued_for_json; /* a last field of ELEMENT_QUEUED_RATE gives the rate, and is not written itself
                              */
    struct layout_source lists;
    struct element_names element_names;
};

/* Appends a whole record as one JSON object and a newline. An element that occurs more than once gets an
 * array. A value that does not fit its type is written as a string of hex digits. */
void json_put_line(struct buffer *out, const struct json_meta *meta, const struct layout *layout,
                   struct bytes record);

/* Does the same for one record of a batch. If the batch has a context, that gives the sampling rate. */
void json_put_batch_line(struct buffer *out, const struct json_meta *meta, const struct batch *batch,
                         size_t index);
