/* Chooses the times, counters and lengths that a profile asks for, and removes what its collector would
 * misread. */
#include "route/export/profile_fields.h"

#include "weir/wire/element/value.h"

static enum value_class class_of(element_id element)
{
    return type_info(element_type(element))->value_class;
}

static void write_unsigned(const struct field_input *from, uint8_t *to, size_t width)
{
    store_uint(to, width, load_uint(from->value));
}

static void write_signed(const struct field_input *from, uint8_t *to, size_t width)
{
    int64_t number = 0;
    store_uint(to, width, value_signed(from->value, &number) ? (uint64_t)number : 0);
}

/* The argument points to the width of the result. */
static void write_integer(const struct field_input *from, uint8_t *to)
{
    bool is_signed = type_info(from->field->type)->value_class == VALUE_SIGNED;
    (is_signed ? write_signed : write_unsigned)(from, to, *(const uint8_t *)from->argument);
}

static void write_float64(const struct field_input *from, uint8_t *to)
{
    double number = 0;
    uint64_t bits = 0;
    if (value_float(from->value, &number))
        memcpy(&bits, &number, sizeof bits);
    store_u64(to, bits);
}

static void write_variable(const struct field_input *from, struct buffer *out)
{
    field_put_variable(out, from->field->type == TYPE_string ? value_string(from->value) : from->value);
}

static void write_milliseconds(const struct field_input *from, uint8_t *to)
{
    store_u64(to, value_milliseconds(from->field->type, from->value));
}

/* A router that counts on egress may leave the delta counter at zero. */
static void write_delta_or_post(const struct field_input *from, uint8_t *to)
{
    uint64_t delta = load_uint(from->value);
    element_id post =
        from->field->element == IE_octetDeltaCount ? IE_postOctetDeltaCount : IE_postPacketDeltaCount;
    store_u64(to, delta ? delta : load_uint(input_value_of(from, post)));
}

static void resize_integer(struct transform_field *field, uint16_t width)
{
    static const uint8_t widths[] = {0, 1, 2, 3, 4, 5, 6, 7, 8};
    field->length = width;
    field->compute = write_integer;
    field->argument = &widths[width];
}

static void remove_element(struct stamped_fields *fields, element_id element)
{
    size_t kept = 0;
    for (size_t i = 0; i < fields->count; i++)
        if (fields->items[i].element != element)
            fields->items[kept++] = fields->items[i];
    fields->count = kept;
}

/* Returns the field of the first of the elements that has a value. The list ends with 0. */
static struct transform_field *first_present(const struct stamped_fields *fields, const element_id *elements)
{
    for (; *elements; elements++) {
        struct transform_field *field = stamped_field(fields, *elements);
        if (field && field->length)
            return field;
    }
    return NULL;
}

/* Gives the flow `element`, with the value of `model`. Returns the new field. */
static struct transform_field *derive(struct stamped_fields *fields, element_id element,
                                      struct transform_field model)
{
    remove_element(fields, element);
    model.element = element;
    fields->items[fields->count] = model;
    return &fields->items[fields->count++];
}

/* Old versions of Cisco ASA have their own field types for what later got standard elements. */
static void rename_firewall_fields(struct stamped_fields *fields)
{
    enum { FIRST_TYPE = 40001 };
    static const struct element_width standard[] = {{IE_postNATSourceIPv4Address, 4},
                                                    {IE_postNATDestinationIPv4Address, 4},
                                                    {IE_postNAPTSourceTransportPort, 2},
                                                    {IE_postNAPTDestinationTransportPort, 2},
                                                    {IE_firewallEvent, 1}};
    for (size_t i = 0; i < COUNT_OF(standard); i++) {
        struct transform_field *field = stamped_field(fields, element_numbered(0, FIRST_TYPE) + i);
        if (field && field->length == standard[i].width && !stamped_field(fields, standard[i].element))
            field->element = standard[i].element;
    }
}

/* A time that a stamp computes is in milliseconds already. */
static void derive_time(struct stamped_fields *fields, element_id element, struct transform_field model)
{
    if (model.element == element && model.length == 8)
        return;
    model.length = 8;
    model.compute = model.compute ? model.compute : write_milliseconds;
    derive(fields, element, model);
}

/* Every collector reads flowStartMilliseconds and flowEndMilliseconds, but some prefer other elements that
 * they then get wrong. So a flow that has any absolute time gets these two, and loses the others. An event
 * starts and ends at its one time. */
static void choose_times(struct stamped_fields *fields)
{
    static const element_id starts[] = {IE_flowStartMilliseconds, IE_flowStartMicroseconds,
                                        IE_flowStartNanoseconds, IE_flowStartSeconds, 0},
                            ends[] = {IE_flowEndMilliseconds, IE_flowEndMicroseconds, IE_flowEndNanoseconds,
                                      IE_flowEndSeconds, 0},
                            events[] = {IE_observationTimeMilliseconds, IE_observationTimeMicroseconds,
                                        IE_observationTimeNanoseconds, IE_observationTimeSeconds, 0};
    const struct transform_field *start = first_present(fields, starts), *end = first_present(fields, ends),
                                 *event = first_present(fields, events);
    end = end ? end : event ? event : start;
    start = start ? start : event && end == event ? event : end;
    if (!end)
        return;
    /* Deriving a field moves the others, so the models are copied first. */
    struct transform_field models[] = {*start, *end, event ? *event : *end};
    derive_time(fields, IE_flowStartMilliseconds, models[0]);
    derive_time(fields, IE_flowEndMilliseconds, models[1]);
    if (event)
        derive_time(fields, IE_observationTimeMilliseconds, models[2]);
    for (size_t i = 1; starts[i]; i++) {
        remove_element(fields, starts[i]);
        remove_element(fields, ends[i]);
    }
    remove_element(fields, IE_flowStartSysUpTime);
    remove_element(fields, IE_flowEndSysUpTime);
}

/* The elements that can count one thing, bytes or packets. */
struct counter_elements {
    element_id delta, total, initiator, responder, post, layer2;
};

static void choose_counter(struct stamped_fields *fields, enum profile_id profile,
                           const struct counter_elements *of)
{
    bool is_reverse = profile_has(profile, PROFILE_POST_IS_REVERSE);
    const element_id others[] = {of->delta,  of->total, of->initiator, is_reverse ? of->initiator : of->post,
                                 of->layer2, 0};
    const struct transform_field *best = first_present(fields, others);
    if (best && best->element != of->delta)
        derive(fields, of->delta, *best);
    const struct transform_field *responder = first_present(fields, (element_id[]){of->responder, 0});
    if (is_reverse && responder && !stamped_field(fields, of->post))
        derive(fields, of->post, *responder);
    if (profile_has(profile, PROFILE_LAST_FIELD_WINS))
        remove_element(fields, of->total);

    struct transform_field *delta = stamped_field(fields, of->delta);
    if (!profile_has(profile, PROFILE_POST_IS_FORWARD) || !delta || !stamped_field(fields, of->post))
        return;
    if (fields->layout->fields[delta->source].element == of->delta) {
        delta->length = 8;
        delta->compute = write_delta_or_post;
    }
    remove_element(fields, of->post);
}

static void choose_counters(struct stamped_fields *fields, enum profile_id profile)
{
    static const struct counter_elements counters[] = {
        {IE_octetDeltaCount, IE_octetTotalCount, IE_initiatorOctets, IE_responderOctets,
         IE_postOctetDeltaCount, IE_layer2OctetDeltaCount},
        {IE_packetDeltaCount, IE_packetTotalCount, IE_initiatorPackets, IE_responderPackets,
         IE_postPacketDeltaCount, 0}};
    for (size_t i = 0; i < COUNT_OF(counters); i++)
        choose_counter(fields, profile, &counters[i]);
}

static bool is_known(const struct output_config *output, element_id element)
{
    const struct profile *profile = &profiles[output->profile];
    const struct element_range *range =
        output->format == FORMAT_NETFLOW9 ? profile->known_in_netflow9 : profile->known;
    if (!range)
        return true;
    while (range->last && (element < range->first || element > range->last))
        range++;
    return range->last;
}

/* Returns whether the collector can do no harm with the element, at some length. */
static bool takes_element(const struct output_config *output, element_id element, enum record_kind kind)
{
    enum profile_id profile = output->profile;
    bool is_reverse = element_pen(element) == PEN_REVERSE;
    element_id forward = element_forward(element);
    if (element_tells_sampling(forward))
        return kind == KIND_FLOW && element == IE_samplingAlgorithm;
    if (kind == KIND_OPTIONS && element_pen(element) && profile_has(profile, PROFILE_IANA_OPTIONS))
        return false;
    if (is_reverse && profile_has(profile, PROFILE_LAST_FIELD_WINS) &&
        (class_of(element) == VALUE_TIME || forward == IE_flowStartSysUpTime ||
         forward == IE_flowEndSysUpTime))
        return false;
    return is_known(output, element) &&
           !(class_of(element) == VALUE_LIST && profile_has(profile, PROFILE_NO_LISTS));
}

/* Returns the length at which the collector reads an integer. Some read counters only at 4 or 8 bytes. */
static uint16_t integer_width(const struct profile *profile, const struct transform_field *field)
{
    uint16_t full = type_info(element_type(field->element))->width;
    for (const struct element_width *exact = profile->exact_widths; exact && exact->element; exact++)
        if (exact->element == field->element)
            return exact->width;
    bool is_too_long = field->length > (profile->widths == WIDTHS_ANY ? 8 : full);
    bool is_odd_counter = element_counts_traffic(field->element) && field->length != 4;
    return is_too_long || is_odd_counter || profile->widths == WIDTHS_REGISTRY ? full : field->length;
}

/* Gives a field that is no integer the length of its type. Returns false if that is not possible. */
static bool fit_to_registry(struct transform_field *field, enum element_type type)
{
    const struct type_info *info = type_info(type);
    if (type == TYPE_float64 && field->length == 4) {
        field->length = 8;
        field->compute = write_float64;
    } else if ((type == TYPE_string || type == TYPE_octetArray) && field->length != VARIABLE_LENGTH) {
        field->length = VARIABLE_LENGTH;
        field->rewrite = write_variable;
    }
    /* go-ipfix has no decoder for these three types. */
    return type != TYPE_dateTimeMicroseconds && type != TYPE_dateTimeNanoseconds &&
           type != TYPE_unsigned256 && (!info->width || field->length == info->width);
}

/* Gives the field a length that the collector reads. Returns false if there is none. */
static bool fit_length(struct transform_field *field, enum profile_id id)
{
    const struct profile *profile = &profiles[id];
    enum element_type type = element_type(field->element);
    const struct type_info *info = type_info(type);
    if (!field->length)
        return profile->widths == WIDTHS_ANY;
    if ((info->value_class == VALUE_UNSIGNED || info->value_class == VALUE_SIGNED) && info->width <= 8) {
        uint16_t width = integer_width(profile, field);
        if (width != field->length)
            resize_integer(field, width);
        return true;
    }
    if (profile->widths == WIDTHS_REGISTRY)
        return fit_to_registry(field, type);
    if (field->length == VARIABLE_LENGTH)
        return !profile_has(id, PROFILE_FIXED_LENGTHS) &&
               (profile->widths == WIDTHS_ANY || type == TYPE_string);
    return profile->widths == WIDTHS_ANY || !info->width || field->length == info->width;
}

static bool fit(struct transform_field *field, const struct output_config *output, enum record_kind kind)
{
    /* Only the stamp computes samplingInterval, and it has replaced the exporter's value. */
    return (field->element == IE_samplingInterval && field->compute) ||
           (takes_element(output, field->element, kind) && fit_length(field, output->profile));
}

/* Of equal elements, the collector would use the last. */
static bool is_harmful_repeat(const struct stamped_fields *fields, size_t index, enum profile_id profile)
{
    if (!profile_has(profile, PROFILE_NO_REPEATS) || layout_is_fixed(fields->layout) ||
        fields->items[index].scope || fields->items[index].compute)
        return false;
    for (size_t i = index + 1; i < fields->count; i++)
        if (fields->items[i].element == fields->items[index].element)
            return true;
    return false;
}

/* No flow names a sampler any more, so a record about one is of no use. */
bool profile_takes_options(const struct output_config *output, const struct layout *layout)
{
    if (!profile_has(output->profile, PROFILE_RESTATES))
        return true;
    bool has_content = false;
    for (size_t i = 0; i < layout->count; i++) {
        struct transform_field field = {.element = layout->fields[i].element,
                                        .length = layout->fields[i].length};
        bool fits = fit(&field, output, KIND_OPTIONS);
        if (field.element == IE_samplerId || field.element == IE_selectorId ||
            field.element == IE_selectionSequenceId || (!fits && i < layout->scope_count))
            return false;
        has_content |= fits && field.length && i >= layout->scope_count;
    }
    return has_content && !profile_has(output->profile, PROFILE_ONE_SET);
}

void profile_choose_fields(struct stamped_fields *fields, const struct output_config *output)
{
    enum record_kind kind = layout_kind(fields->layout);
    if (!profile_has(output->profile, PROFILE_RESTATES))
        return;
    if (kind == KIND_FLOW) {
        rename_firewall_fields(fields);
        choose_times(fields);
    }
    if (kind == KIND_FLOW && profile_has(output->profile, PROFILE_ADDS_DELTAS))
        choose_counters(fields, output->profile);
    size_t kept = 0;
    for (size_t i = 0; i < fields->count; i++)
        if (!is_harmful_repeat(fields, i, output->profile) && fit(&fields->items[i], output, kind))
            fields->items[kept++] = fields->items[i];
    fields->count = kept;
}
