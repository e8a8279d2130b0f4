/* Builds the conversions of received records, and computes the absolute times that they write. */
#include "weir/wire/protocol/convert.h"

#include "weir/wire/element/value.h"

#include <stdlib.h>

/* A time may lie this far ahead of its message. Beyond that, a wrap of the uptime is the likelier cause. */
enum { LEAD_MAX_MS = 86400000 };

/* A flow's start may follow its end by this much, and a boot time its message, before either counts as wrong.
 */
enum { DISORDER_MAX_MS = 60000 };

/* No exporter has run for 20 years. Such a boot time is a filler, or comes from a clock that was not yet set.
 */
#define UPTIME_MAX_MS (INT64_C(20) * 365 * 86400000)

/* An uptime starts again from 0 after this time, which is 49.7 days. */
#define WRAP_MS (INT64_C(1) << 32)

/* Returns how long before the uptime `now` the stamp lies. The result is negative for a stamp that is at most
 * LEAD_MAX_MS ahead. */
static int64_t age_of_stamp(uint32_t stamp, uint32_t now)
{
    int64_t age = (uint32_t)(now - stamp);
    return age >= WRAP_MS - LEAD_MAX_MS ? age - WRAP_MS : age;
}

/* Returns the index of the uptime at the end of the flow whose uptime is being converted, or -1. */
static int end_index(const struct field_input *from)
{
    return layout_find(from->layout, ELEMENT(element_pen(from->field->element), IE_flowEndSysUpTime));
}

/* Returns the uptime at that end. If the flow has none, it returns the uptime that is being converted. */
static uint32_t end_stamp(const struct field_input *from)
{
    int index = end_index(from);
    struct bytes end = index < 0 ? from->value : record_field(from->layout, from->record, (size_t)index);
    return (uint32_t)load_uint(end.len >= 1 && end.len <= 8 ? end : from->value);
}

/* Stores the time that lies `age` before the export time. */
static void store_age(const struct field_input *from, int64_t age, uint8_t *to)
{
    uint64_t export_ms = conversion_header(from)->export_ms;
    store_u64(to, age > (int64_t)export_ms ? 0 : export_ms - (uint64_t)age);
}

/* Stores the time of a stamp, given the exporter's uptime at the export time. A start that seems to lie ahead
 * of both the message and the flow's end is almost a whole wrap old. */
static void store_by_uptime(const struct field_input *from, uint32_t uptime, uint8_t *to)
{
    int64_t age = age_of_stamp((uint32_t)load_uint(from->value), uptime);
    if (age < -DISORDER_MAX_MS && age < age_of_stamp(end_stamp(from), uptime) - DISORDER_MAX_MS)
        age += WRAP_MS;
    store_age(from, age, to);
}

/* No flow is exported weeks after its end. So an end that lies days ahead of the header, as from some
 * FortiGates, shows no wrap. The flow then stays ahead, which is how collectors read it. */
static void from_header_uptime(const struct field_input *from, uint8_t *to)
{
    uint32_t uptime = conversion_header(from)->uptime, stamp = (uint32_t)load_uint(from->value);
    if ((int32_t)(uptime - stamp) < -LEAD_MAX_MS && end_index(from) >= 0) {
        uint32_t end = end_stamp(from);
        int64_t end_age = (int32_t)(uptime - end);
        if (end > uptime && end_age < -LEAD_MAX_MS) {
            store_age(from, end_age + age_of_stamp(stamp, end), to);
            return;
        }
    }
    store_by_uptime(from, uptime, to);
}

static bool is_plausible_boot(uint64_t boot_ms, uint64_t export_ms)
{
    return boot_ms <= export_ms + DISORDER_MAX_MS && (int64_t)(export_ms - boot_ms) <= UPTIME_MAX_MS;
}

/* Dates a stamp without a boot time. The flow may have the same moment in another unit. Otherwise the uptimes
 * still give the duration, so the flow is taken to end at the export time. */
static void store_estimate(const struct field_input *from, uint8_t *to)
{
    element_id element = from->field->element;
    int other =
        element_pen(element) ? -1 : layout_find_flow_time(from->layout, element == IE_flowEndSysUpTime);
    int64_t before_end = age_of_stamp((uint32_t)load_uint(from->value), end_stamp(from));
    before_end = before_end > 0 ? before_end : 0;
    if (other < 0) {
        store_age(from, before_end, to);
        return;
    }
    const struct field *field = &from->layout->fields[other];
    uint64_t time = value_milliseconds(field->type, record_field(from->layout, from->record, (size_t)other));
    /* The time of an observation stands for the end only. */
    store_u64(to, field->element == IE_observationTimeMilliseconds
                      ? time - size_min(time, (uint64_t)before_end)
                      : time);
}

/* Stores the time of a stamp by the record's boot time or, if that cannot be true, by the domain's. */
static void store_since_boot(const struct field_input *from, uint64_t own_boot_ms, uint8_t *to)
{
    const struct conversion_clock *clock = from->context;
    uint64_t export_ms = clock->header->export_ms, stamp = load_uint(from->value);
    uint64_t boot_ms =
        own_boot_ms && is_plausible_boot(own_boot_ms, export_ms) ? own_boot_ms : clock->boot_ms;
    /* A boot time of 0 is a filler, unless the exporter's clock has never been set. */
    bool is_known = boot_ms || (!own_boot_ms && export_ms < WRAP_MS);
    if (is_known && is_plausible_boot(boot_ms, export_ms))
        store_by_uptime(from, (uint32_t)(export_ms - boot_ms), to);
    else if (!export_ms) /* the header has no time to test the boot time by */
        store_u64(to, (own_boot_ms ? own_boot_ms : boot_ms) + stamp);
    else
        store_estimate(from, to);
}

static void from_known_boot(const struct field_input *from, uint8_t *to)
{
    store_since_boot(from, 0, to);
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
