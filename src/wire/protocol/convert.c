/* Builds the conversions of received records, and computes the absolute times that they write. */
#include "weir/wire/protocol/convert.h"

#include "weir/wire/element/value.h"

#include <stdlib.h>

/* A time may lie this far ahead of its message. Beyond that, a wrap of the uptime is the likelier cause. */
enum { LEAD_MAX_MS = 86400000 };

/* Computes a time from its distance to the header's uptime. The difference is signed, so that it is right
 * across a wrap of the uptime, and for a stamp slightly ahead of the header. */
static void from_header_uptime(const struct field_input *from, uint8_t *to)
{
    const struct header *header = conversion_header(from);
    uint32_t stamp = (uint32_t)load_uint(from->value);
    int64_t age = (int32_t)(header->uptime - stamp);
    /* Such a stamp is not ahead of the header at all: it is more than 24 days old. */
    if (age < -LEAD_MAX_MS && stamp <= header->uptime)
        age = header->uptime - stamp;
    store_u64(to, age > (int64_t)header->export_ms ? 0 : header->export_ms - (uint64_t)age);
}

/* Stores the boot time plus the uptime. The uptime wraps every 2^32 ms, so this adds as many wraps as fit
 * before the export time. */
static void store_since_boot(const struct field_input *from, uint64_t boot_ms, uint8_t *to)
{
    uint64_t time = boot_ms + load_uint(from->value), export_ms = conversion_header(from)->export_ms;
    if (export_ms > time)
        time += (export_ms - time + LEAD_MAX_MS) >> 32 << 32;
    store_u64(to, time);
}

static void from_known_boot(const struct field_input *from, uint8_t *to)
{
    store_since_boot(from, ((const struct conversion_clock *)from->context)->boot_ms, to);
}

static void from_boot_in_record(const struct field_input *from, uint8_t *to)
{
    size_t index = (size_t)layout_find(from->layout, IE_systemInitTimeMilliseconds);
    store_since_boot(from, load_uint(record_field(from->layout, from->record, index)), to);
}

/* Computes a time from the number of microseconds by which it precedes the export time. */
static void from_delta(const struct field_input *from, uint8_t *to)
{
    uint64_t export_us = conversion_header(from)->export_ms * 1000, delta = load_uint(from->value);
    store_u64(to, time_to_wire(TYPE_dateTimeMicroseconds, delta > export_us ? 0 : export_us - delta));
}

static void to_u16(const struct field_input *from, uint8_t *to)
{
    store_u16(to, load_uint(from->value));
}

static void to_u32(const struct field_input *from, uint8_t *to)
{
    store_u32(to, load_uint(from->value));
}

void conversion_compute(struct transform_field *field, element_id element, uint16_t length,
                        compute_fn *function)
{
    field->element = element;
    field->length = length;
    field->compute = function;
}

/* Each element that holds an uptime, and the element for the same moment as an absolute time. */
static const struct {
    element_id uptime, absolute;
} uptimes[] = {
    {IE_flowStartSysUpTime, IE_flowStartMilliseconds},
    {IE_flowEndSysUpTime, IE_flowEndMilliseconds},
    {ELEMENT(PEN_REVERSE, IE_flowStartSysUpTime), ELEMENT(PEN_REVERSE, IE_flowStartMilliseconds)},
    {ELEMENT(PEN_REVERSE, IE_flowEndSysUpTime), ELEMENT(PEN_REVERSE, IE_flowEndMilliseconds)},
};

static bool is_integer(const struct field *field)
{
    return field->length >= 1 && field->length <= 8;
}

/* Returns the index of the field with the uptime `which`. Returns -1 if the layout has no such integer field,
 * or has the absolute time too. */
static int uptime_to_convert(const struct layout *layout, size_t which)
{
    int index = layout_find(layout, uptimes[which].uptime);
    if (index < 0 || !is_integer(&layout->fields[index]) || layout_find(layout, uptimes[which].absolute) >= 0)
        return -1;
    return index;
}

void conversion_replace_uptime(struct transform_field *field)
{
    for (size_t which = 0; which < COUNT_OF(uptimes); which++)
        if (field->element == uptimes[which].uptime)
            conversion_compute(field, uptimes[which].absolute, 8, from_header_uptime);
}

static bool has_boot_time(const struct layout *layout)
{
    int index = layout_find(layout, IE_systemInitTimeMilliseconds);
    return index >= 0 && layout->fields[index].length == 8;
}

bool conversion_wants_boot_time(const struct layout *layout)
{
    for (size_t which = 0; which < COUNT_OF(uptimes); which++)
        if (uptime_to_convert(layout, which) >= 0)
            return !has_boot_time(layout);
    return false;
}

/* Makes a delta time absolute, and gives an ID or an empty scope its full width. Other fields stay copies. */
static void convert_field(struct transform_field *field, const struct field *in)
{
    element_id forward = element_forward(in->element);
    uint32_t pen = element_pen(in->element);
    bool empty_scope = field->scope && in->length == 0; /* a Juniper SRX sends these */

    if (forward == IE_flowStartDeltaMicroseconds && is_integer(in))
        conversion_compute(field, ELEMENT(pen, IE_flowStartMicroseconds), 8, from_delta);
    else if (forward == IE_flowEndDeltaMicroseconds && is_integer(in))
        conversion_compute(field, ELEMENT(pen, IE_flowEndMicroseconds), 8, from_delta);
    /* An output writes its own IDs into the next two elements, so they need their full width. */
    else if (in->element == IE_templateId && in->length != 2 && in->length)
        conversion_compute(field, in->element, 2, to_u16);
    else if ((in->element == IE_observationDomainId && in->length != 4 && in->length) ||
             (empty_scope && type_info(in->type)->width == 4))
        conversion_compute(field, in->element, 4, to_u32);
}

struct transform *conversion_new(struct layout *layout, enum uptime_base base)
{
    struct transform_field *fields = transform_fields_of(layout, COUNT_OF(uptimes));
    if (!fields)
        return NULL;
    size_t count = layout->count;
    for (size_t i = 0; i < count; i++)
        convert_field(&fields[i], &layout->fields[i]);

    /* An uptime that counts by the header means nothing without that header, so it is replaced. An uptime
     * that counts from the boot time stays valid, so the absolute time is added beside it. */
    compute_fn *since_boot = has_boot_time(layout)            ? from_boot_in_record
                             : base == UPTIME_FROM_KNOWN_BOOT ? from_known_boot
                                                              : NULL;
    for (size_t which = 0; which < COUNT_OF(uptimes); which++) {
        int index = uptime_to_convert(layout, which);
        if (index >= 0 && base == UPTIME_FROM_HEADER) {
            conversion_replace_uptime(&fields[index]);
        } else if (index >= 0 && since_boot) {
            fields[count].source = index;
            conversion_compute(&fields[count++], uptimes[which].absolute, 8, since_boot);
        }
    }
    struct transform *transform = transform_new(layout, fields, count);
    free(fields);
    return transform;
}
