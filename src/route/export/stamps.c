/* Compiles the transform that adds the exporter, the time and the sampling rate to records. */
#include "route/export/stamps.h"

#include "route/export/profile_fields.h"

#include <stdlib.h>

static const struct stamp_values *values_of(const struct field_input *from)
{
    return from->context;
}

/* Makes `function` compute the first field with this element, and appends such a field if there is none. */
static void stamp(struct stamped_fields *fields, element_id element, uint16_t length, compute_fn *function)
{
    int index = layout_find(fields->layout, element);
    struct transform_field *field = &fields->items[index < 0 ? fields->count++ : (size_t)index];
    *field = (struct transform_field){.element = element,
                                      .length = length,
                                      .scope = field->scope,
                                      .source = index < 0 ? 0 : index,
                                      .compute = function};
}

static element_id exporter_element(uint16_t address_len)
{
    return address_len == 4 ? IE_exporterIPv4Address : IE_exporterIPv6Address;
}

static void write_exporter(const struct field_input *from, uint8_t *to)
{
    memcpy(to, values_of(from)->exporter->bytes, values_of(from)->exporter->len);
}

/* A record that names an exporter keeps it. Zeros name none. */
static void fill_in_exporter(const struct field_input *from, uint8_t *to)
{
    uint16_t length = values_of(from)->exporter->len;
    struct bytes own = input_value_of(from, exporter_element(length));
    if (own.len == length && !bytes_all_zero(own))
        memcpy(to, own.data, length);
    else if (!bytes_all_zero(input_value_of(from, exporter_element(length == 4 ? 16 : 4))))
        memset(to, 0, length);
    else
        write_exporter(from, to);
}

int stamps_find_other_family(const struct layout *layout, const struct output_config *output,
                             uint16_t exporter_len)
{
    if (!output->stamp_exporter || !exporter_len || layout_find(layout, exporter_element(exporter_len)) >= 0)
        return -1;
    return layout_find(layout, exporter_element(exporter_len == 4 ? 16 : 4));
}

static void stamp_exporter(struct stamped_fields *fields, const struct output_config *output,
                           struct stamp_needs needs)
{
    element_id element = exporter_element(needs.exporter_len);
    int own = layout_find(fields->layout, element);
    bool has_other = stamps_find_other_family(fields->layout, output, needs.exporter_len) >= 0;
    if (own >= 0 ? fields->layout->fields[own].length == needs.exporter_len
                 : !has_other || needs.other_family)
        stamp(fields, element, needs.exporter_len, own >= 0 || has_other ? fill_in_exporter : write_exporter);
}

static void write_export_time(const struct field_input *from, uint8_t *to)
{
    store_u64(to, values_of(from)->export_ms);
}

static void write_estimated_start(const struct field_input *from, uint8_t *to)
{
    struct bytes start = input_value_of(from, IE_flowStartSysUpTime),
                 end = input_value_of(from, IE_flowEndSysUpTime);
    int32_t duration = start.len && end.len ? (int32_t)(load_uint(end) - load_uint(start)) : 0;
    uint64_t export_ms = values_of(from)->export_ms;
    store_u64(to, export_ms - size_min(export_ms, duration > 0 ? (uint64_t)duration : 0));
}

/* A boot time does not date a flow. */
static bool has_time(const struct layout *layout)
{
    for (const struct field *field = layout->fields; field < layout->fields + layout->count; field++)
        if (field->length && type_info(field->type)->value_class == VALUE_TIME &&
            element_forward(field->element) != IE_systemInitTimeMilliseconds)
            return true;
    return false;
}

/* Uptimes without a boot time still give the duration. A format with its own uptime cannot pass them on, so
 * the flow is taken to have ended when it was exported. The same holds for a profile that stamps times. */
static void stamp_time(struct stamped_fields *fields, const struct output_config *output)
{
    const struct layout *layout = fields->layout;
    if (has_time(layout))
        return;
    if ((format_has(output->format, FORMAT_HAS_OWN_UPTIME) ||
         (output->stamp_time && profile_has(output->profile, PROFILE_RESTATES))) &&
        (layout_find(layout, IE_flowStartSysUpTime) >= 0 || layout_find(layout, IE_flowEndSysUpTime) >= 0)) {
        stamp(fields, IE_flowStartMilliseconds, 8, write_estimated_start);
        stamp(fields, IE_flowEndMilliseconds, 8, write_export_time);
    }
    if (output->stamp_time)
        stamp(fields, IE_observationTimeMilliseconds, 8, write_export_time);
}

static void write_rate(const struct field_input *from, uint8_t *to)
{
    store_u32(to, whole_rate(values_of(from)->rate));
}

static void write_exact_rate(const struct field_input *from, uint8_t *to)
{
    uint64_t bits;
    memcpy(&bits, &values_of(from)->rate, sizeof bits);
    store_u64(to, bits);
}

static bool changes_anything(const struct stamped_fields *fields)
{
    if (fields->count != fields->layout->count)
        return true;
    for (size_t i = 0; i < fields->count; i++)
        if (fields->items[i].compute || fields->items[i].rewrite ||
            fields->items[i].element != fields->layout->fields[i].element)
            return true;
    return false;
}

/* A field that a stamp adds has the first field as its source, because a transform needs one. */
int stamps_source(const struct transform *stamps, size_t index)
{
    if (!stamps)
        return (int)index;
    const struct field *to = &stamps->to->fields[index], *first = stamps->from->fields;
    bool both_are_times =
        type_info(to->type)->value_class == VALUE_TIME && type_info(first->type)->value_class == VALUE_TIME;
    bool is_added =
        !stamps->sources[index] && !stamps->copies[index] && to->element != first->element && !both_are_times;
    return is_added ? -1 : stamps->sources[index];
}

bool stamps_compile(struct transform **stamps, struct layout *layout, const struct output_config *output,
                    struct stamp_needs needs)
{
    struct stamped_fields fields = {layout, transform_fields_of(layout, ADDED_FIELDS_MAX), layout->count};
    *stamps = NULL;
    if (!fields.items)
        return false;
    if (layout_kind(layout) == KIND_FLOW)
        stamp_time(&fields, output);
    if (layout_kind(layout) == KIND_FLOW && (needs.rate || profile_has(output->profile, PROFILE_RESTATES)))
        stamp(&fields, IE_samplingInterval, 4, write_rate);
    if (output->stamp_exporter && needs.exporter_len)
        stamp_exporter(&fields, output, needs);
    profile_choose_fields(&fields, output);
    if (layout_kind(layout) == KIND_FLOW && format_has(output->format, FORMAT_SHOWS_RATE))
        fields.items[fields.count++] = (struct transform_field){
            .element = ELEMENT_QUEUED_RATE, .length = 8, .compute = write_exact_rate};
    bool ok = !changes_anything(&fields) || (*stamps = transform_new(layout, fields.items, fields.count));
    free(fields.items);
    return ok;
}
