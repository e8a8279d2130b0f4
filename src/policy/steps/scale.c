/* The `scale` step multiplies the counters of each flow by its sampling rate, which then becomes 1. */
#include "policy/plan_builder.h"
#include "weir/policy/route.h"

#include <stdlib.h>

struct scaler {
    struct rate_change before; /* what the earlier steps do to the rate */
    double rate;               /* of the flows that the plan works on now */
};

/* A whole rate keeps the product exact to 64 bits. A product that would overflow stays at the highest number.
 */
static void multiply(void *state, enum element_type type, struct bytes value, uint8_t *to, size_t length)
{
    (void)type, (void)length;
    double rate = ((const struct scaler *)state)->rate;
    uint64_t counter = load_uint(value), whole = (uint64_t)rate, product;
    double fraction = (rate - (double)whole) * (double)counter + 0.5;
    if (__builtin_mul_overflow(counter, whole, &product) || fraction >= 0x1p64 ||
        __builtin_add_overflow(product, (uint64_t)fraction, &product))
        product = UINT64_MAX;
    store_u64(to, product);
}

/* A counter that `set` has written is the operator's figure, and stays as it is. */
static void apply(const struct step *step, void *state, struct plan_builder *builder)
{
    (void)step;
    for (size_t i = 0; i < builder->count; i++) {
        const struct transform_field *field = &builder->fields[i];
        if (element_counts_traffic(field->element) && field->length && !field->constant.data)
            plan_builder_rewrite(builder, i,
                                 (struct value_rewrite){.run = multiply, .argument = state, .length = 8});
    }
}

static void use_flow_rate(void *state, double rate)
{
    struct scaler *scaler = state;
    scaler->rate = rate_after(scaler->before, rate);
}

static void change_rate(const struct step *step, struct rate_change *change)
{
    (void)step;
    *change = (struct rate_change){.fixed = 1, .factor = 1, .announced = true};
}

static void *new_state(const struct route *route, size_t index)
{
    struct scaler *scaler = malloc(sizeof *scaler);
    if (scaler) {
        scaler->before = route_rate_change(route, index);
        use_flow_rate(scaler, 1);
    }
    return scaler;
}

const struct step_ops step_scale = {
    .name = "scale",
    .apply_to_flows = apply,
    .rewrites_values = true,
    .use_flow_rate = use_flow_rate,
    .change_rate = change_rate,
    .new_state = new_state,
    .free_state = free,
};
