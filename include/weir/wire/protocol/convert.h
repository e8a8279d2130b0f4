/* A conversion makes records independent of the message that brought them, because weir does not keep its
 * header. Times that are relative to the header become absolute, and NetFlow records become valid IPFIX.
 * Each input protocol builds its conversions with these functions. */
#pragma once

#include "weir/wire/protocol/message.h"
#include "weir/wire/record/transform.h"

/* The context that a conversion needs in transform_append. */
struct conversion_clock {
    const struct header *header;
    uint64_t boot_ms; /* from the exporter's options records */
};

/* What relates the uptimes in a record to absolute time. */
enum uptime_base {
    UPTIME_FROM_RECORD,     /* a boot time in the record; without one, no absolute time is added */
    UPTIME_FROM_KNOWN_BOOT, /* a boot time in the record, or else `boot_ms` of the clock */
    UPTIME_FROM_HEADER,     /* the uptime and the export time in the message's header */
};

/* Returns true if UPTIME_FROM_KNOWN_BOOT converts the layout differently from UPTIME_FROM_RECORD. */
bool conversion_wants_boot_time(const struct layout *layout);

/* Makes the usual conversion, which keeps the fields in their order. Returns NULL without memory. */
struct transform *conversion_new(struct layout *layout, enum uptime_base base);

/* Makes `field` a field of `element` and `length` whose value `function` computes. */
void conversion_compute(struct transform_field *field, element_id element, uint16_t length,
                        compute_fn *function);

/* If the field copies an uptime, this makes it compute the absolute time by UPTIME_FROM_HEADER instead. */
void conversion_replace_uptime(struct transform_field *field);

/* Returns the header of the message whose record a conversion is working on. */
static inline const struct header *conversion_header(const struct field_input *from)
{
    return ((const struct conversion_clock *)from->context)->header;
}
