/* Lists the elements that state a sampling rate, and works out N from each of them. */
#include "weir/wire/record/sampling.h"

#include "weir/wire/element/value.h"

/* In the order in which they are believed. */
static const struct {
    element_id element, taken;
    enum rate_role role;
} statements[] = {
    {IE_samplingInterval, 0, RATE_ITSELF},
    {IE_samplerRandomInterval, 0, RATE_ITSELF},
    {IE_samplingPacketSpace, IE_samplingPacketInterval, RATE_SKIPPED},
    {IE_samplingPopulation, IE_samplingSize, RATE_ITSELF},
    {IE_samplingTimeSpace, IE_samplingTimeInterval, RATE_SKIPPED},
    {IE_samplingProbability, 0, RATE_PROBABILITY},
    {IE_samplingFlowSpacing, IE_samplingFlowInterval, RATE_SKIPPED}, /* RFC 7014 samples flows, not packets */
    {IE_flowSamplingTimeSpacing, IE_flowSamplingTimeInterval, RATE_SKIPPED},
};

static bool has_full_statement(const struct layout *layout)
{
    for (size_t i = 0; i < COUNT_OF(statements); i++)
        if (layout_find(layout, statements[i].element) >= 0)
            return true;
    return false;
}

enum rate_role rate_role(const struct layout *layout, element_id element)
{
    /* Some exporters send the packet interval alone, and mean N by it. */
    if (element == IE_samplingPacketInterval && !has_full_statement(layout))
        return RATE_ITSELF;
    for (size_t i = 0; element && i < COUNT_OF(statements); i++)
        if (element == statements[i].element || element == statements[i].taken)
            return element == statements[i].element ? statements[i].role : RATE_TAKEN;
    return RATE_NONE;
}

int rate_partner(const struct layout *layout, element_id element)
{
    for (size_t i = 0; i < COUNT_OF(statements); i++)
        if (element == statements[i].element && statements[i].taken)
            return layout_find(layout, statements[i].taken);
    return -1;
}

bool layout_states_bare_rate(const struct layout *layout)
{
    for (size_t i = 0; i < layout->count; i++) {
        element_id element = layout->fields[i].element;
        if (element_tells_sampling(element) && element != IE_samplingInterval &&
            element != IE_samplingPacketInterval && element != IE_samplingPacketSpace)
            return false;
    }
    return layout_find(layout, IE_samplingInterval) >= 0 || layout_find(layout, IE_samplingPacketSpace) >= 0;
}

static double read_statement(const struct layout *layout, struct bytes record, element_id element)
{
    int index = layout_find(layout, element), partner = index < 0 ? -1 : rate_partner(layout, element);
    if (index < 0)
        return 0;
    struct bytes value = record_field(layout, record, (size_t)index);
    double number = (double)load_uint(value);
    double taken = partner < 0 ? 1 : (double)record_number(layout, record, partner);
    switch (rate_role(layout, element)) {
    case RATE_ITSELF:
        return taken > 0 ? number / taken : 0;
    case RATE_SKIPPED:
        return taken > 0 ? (taken + number) / taken : 0;
    case RATE_PROBABILITY:
        return value_float(value, &number) && number > 0 ? 1 / number : 0;
    case RATE_NONE:
    case RATE_TAKEN:
        break;
    }
    return 0;
}

/* Hash-based selection takes the packets whose hash lies in a part of the hash's range (RFC 5476 6.5.2.6). */
static double read_hash_ranges(const struct layout *layout, struct bytes record)
{
    double range = 0, selected = 0, selected_min = 0;
    struct cursor cursor = cursor_over(record);
    for (const struct field *field = layout->fields; field < layout->fields + layout->count; field++) {
        double number = (double)load_uint(field_take(field->length, &cursor));
        if (field->element == IE_hashOutputRangeMin)
            range -= number;
        else if (field->element == IE_hashOutputRangeMax)
            range += number + 1;
        else if (field->element == IE_hashSelectedRangeMin)
            selected_min = number;
        else if (field->element == IE_hashSelectedRangeMax)
            selected += number + 1 - selected_min;
    }
    return selected > 0 ? range / selected : 0;
}

double record_rate(const struct layout *layout, struct bytes record)
{
    double rate = 0;
    for (size_t i = 0; i < COUNT_OF(statements) && !(rate >= 1); i++)
        rate = read_statement(layout, record, statements[i].element);
    rate = rate >= 1 ? rate : read_statement(layout, record, IE_samplingPacketInterval);
    rate = rate >= 1 ? rate : read_hash_ranges(layout, record);
    return rate >= UINT32_MAX ? UINT32_MAX : rate >= 1 ? rate : 0;
}

bool layout_names_samplers(const struct layout *layout)
{
    return layout_find(layout, IE_samplerId) >= 0 || layout_find(layout, IE_selectorId) >= 0 ||
           layout_find(layout, IE_selectionSequenceId) >= 0;
}

bool record_names_sampler(const struct layout *layout, struct bytes record)
{
    return record_number(layout, record, layout_find(layout, IE_samplerId)) ||
           record_number(layout, record, layout_find(layout, IE_selectorId)) ||
           record_number(layout, record, layout_find(layout, IE_selectionSequenceId));
}
