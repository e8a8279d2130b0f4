/* Changes the sampling rate in each of the ways that a record can state it. weir/wire/record/sampling.h lists
 * those ways. */
#include "policy/rate_fields.h"

#include "weir/wire/element/value.h"
#include "weir/wire/record/sampling.h"

#include <assert.h>

bool element_is_part_of_rate(element_id element)
{
    return rate_role(&(struct layout){0}, element) != RATE_NONE;
}

/* A rate field has 32 bits, so the product stops at the highest such number. */
static uint64_t multiply_capped(uint64_t value, uint64_t factor)
{
    assert(factor);
    return value > UINT32_MAX / factor ? UINT32_MAX : value * factor;
}

static uint64_t float64_bits(double number)
{
    uint64_t bits;
    memcpy(&bits, &number, sizeof bits);
    return bits;
}

static uint64_t factor_of(const struct field_input *from)
{
    return ((const struct rate_change *)from->argument)->factor;
}

/* A rate of 0 means that the exporter gives none, and it stays 0. */
static void multiply_rate(const struct field_input *from, uint8_t *to)
{
    store_u32(to, multiply_capped(load_uint(from->value), factor_of(from)));
}

/* The rate is (taken + skipped) / taken. The number taken stays, so the number skipped must grow. */
static void multiply_skipped(const struct field_input *from, uint8_t *to)
{
    int partner = rate_partner(from->layout, from->field->element);
    uint64_t taken = partner < 0 ? 1 : (uint32_t)record_number(from->layout, from->record, partner);
    taken = size_max(taken, 1);
    store_u32(to, multiply_capped((uint32_t)load_uint(from->value) + taken, factor_of(from)) - taken);
}

static void divide_probability(const struct field_input *from, uint8_t *to)
{
    double probability;
    if (!value_float(from->value, &probability) || !(probability > 0))
        probability = 0;
    store_u64(to, float64_bits(probability / (double)factor_of(from)));
}

static void set_fixed_rate(struct plan_builder *builder, size_t index, enum rate_role role, uint64_t rate)
{
    int source = builder->fields[index].source;
    if (role == RATE_PROBABILITY)
        plan_builder_set_number(builder, index, 8, float64_bits(1 / (double)rate));
    else
        plan_builder_set_number(builder, index, 4, role == RATE_TAKEN ? 1 : rate - (role == RATE_SKIPPED));
    /* This is still the exporter's field, so options records that name it as a flow key stay true. */
    builder->fields[index].source = source;
}

static void multiply_stated_rate(struct plan_builder *builder, size_t index, enum rate_role role,
                                 const struct rate_change *change)
{
    int source = builder->fields[index].source;
    if (role == RATE_TAKEN || source < 0)
        return;
    plan_builder_compute(builder, index,
                         (struct value_computation){.run = role == RATE_ITSELF    ? multiply_rate
                                                           : role == RATE_SKIPPED ? multiply_skipped
                                                                                  : divide_probability,
                                                    .argument = change,
                                                    .source = source,
                                                    .length = role == RATE_PROBABILITY ? 8 : 4});
}

void rate_fields_change(struct plan_builder *builder, const struct layout *layout,
                        const struct rate_change *change)
{
    for (size_t i = 0; rate_changes(*change) && i < builder->count; i++) {
        enum rate_role role = rate_role(layout, builder->fields[i].element);
        if (role == RATE_NONE)
            continue;
        if (change->fixed)
            set_fixed_rate(builder, i, role, multiply_capped(change->fixed, change->factor));
        else
            multiply_stated_rate(builder, i, role, change);
    }
}
