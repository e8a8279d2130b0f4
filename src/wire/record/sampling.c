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

bool layout_states_rate(const struct layout *layout)
{
    return has_full_statement(layout) || layout_find(layout, IE_samplingPacketInterval) >= 0;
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

double record_rate(const struct layout *layout, struct bytes record)
{
    for (size_t i = 0; i <= COUNT_OF(statements); i++) {
        double rate = read_statement(
            layout, record, i < COUNT_OF(statements) ? statements[i].element : IE_samplingPacketInterval);
        if (rate >= 1)
            return rate < UINT32_MAX ? rate : UINT32_MAX;
    }
    return 0;
}
