#include "policy/plan_builder.h"

#include "weir/wire/element/value.h"
#include "weir/wire/record/sampling.h"

void work_run(const struct field_work *work, struct bytes value, uint8_t *to)
{
    uint8_t between[WORK_VALUE_MAX];
    for (size_t i = 0; i < work->chain_length; i++) {
        const struct anonymizing *link = &work->chain[i];
        uint8_t *result = i + 1 == work->chain_length ? to : between;
        if (link->as_id)
            anonymizer_apply_to_id(link->anonymizer, memmove(result, value.data, link->length), link->length);
        else
            anonymizer_apply(link->anonymizer, link->type, value, result, link->length);
        value = (struct bytes){result, link->length};
    }
}

static void compute_anonymized(const struct field_input *from, uint8_t *to)
{
    work_run(from->argument, from->value, to);
}

static void use_own_constant(struct field_work *work, struct transform_field *field, uint16_t length)
{
    work->owns_constant = true;
    work->chain_length = 0;
    field->compute = NULL;
    field->length = length;
    field->constant = (struct bytes){work->constant, length};
}

bool work_anonymize(struct field_work *work, struct transform_field *field, enum element_type type,
                    const struct anonymization *step, struct anonymizer *anonymizer)
{
    enum treatment treatment = anonymization_treatment(step, field->element, type, field->length);
    if (treatment == TREAT_NOT || treatment == TREAT_REMOVE)
        return treatment == TREAT_NOT;
    uint16_t length = treatment == TREAT_ID ? field->length : anonymization_length(step, type, field->length);
    work->chain[work->chain_length++] =
        (struct anonymizing){anonymizer, length, (uint8_t)type, treatment == TREAT_ID};
    if (treatment == TREAT_VALUE)
        work->technique = anonymization_technique(step);
    if (field->constant.data) {
        struct cursor cursor = cursor_over(
            (struct bytes){work->owns_constant ? work->constant : field->constant.data, field->constant.len});
        work_run(work, field_take(field->length, &cursor), work->constant);
        use_own_constant(work, field, length);
    } else {
        field->length = length;
        field->compute = compute_anonymized;
    }
    return true;
}

static uint64_t times(uint64_t value, uint64_t factor)
{
    return value > UINT32_MAX / factor ? UINT32_MAX : value * factor;
}

static void store_probability(uint8_t *to, double probability)
{
    uint64_t bits;
    memcpy(&bits, &probability, sizeof bits);
    store_u64(to, bits);
}

static uint64_t factor_of(const struct field_input *from)
{
    return ((const struct field_work *)from->argument)->factor;
}

/* A 0 says nothing, and goes on saying nothing. */
static void multiply_rate(const struct field_input *from, uint8_t *to)
{
    store_u32(to, times(load_uint(from->value), factor_of(from)));
}

static void multiply_skipped(const struct field_input *from, uint8_t *to)
{
    int partner = rate_partner(from->layout, from->field->element);
    uint64_t taken = partner < 0 ? 1 : (uint32_t)record_number(from->layout, from->record, partner);
    store_u32(to, times((uint32_t)load_uint(from->value) + size_max(taken, 1), factor_of(from)) -
                      size_max(taken, 1));
}

static void divide_probability(const struct field_input *from, uint8_t *to)
{
    double probability;
    if (!value_float(from->value, &probability) || !(probability > 0))
        probability = 0;
    store_probability(to, probability / (double)factor_of(from));
}

void work_change_rate(struct field_work *work, struct transform_field *field, const struct layout *layout,
                      struct rate_change change)
{
    enum rate_role role = rate_role(layout, field->element);
    if (role == RATE_NONE || !rate_changes(change) ||
        (!change.fixed && (role == RATE_TAKEN || field->source < 0)))
        return;
    uint64_t rate = times(change.fixed, change.factor);
    uint16_t length = role == RATE_PROBABILITY ? 8 : 4;
    if (change.fixed) {
        use_own_constant(work, field, length);
        if (role == RATE_PROBABILITY)
            store_probability(work->constant, 1 / (double)rate);
        else
            store_u32(work->constant, role == RATE_TAKEN ? 1 : rate - (role == RATE_SKIPPED));
        return;
    }
    work->factor = change.factor;
    field->length = length;
    field->compute = role == RATE_ITSELF    ? multiply_rate
                     : role == RATE_SKIPPED ? multiply_skipped
                                            : divide_probability;
}
