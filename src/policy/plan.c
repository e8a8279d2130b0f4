/* Compiles a plan: it applies the route's steps to a plan builder, adjusts the result so that it is a valid
 * template with the right sampling rate, and turns it into a transform. */
#include "weir/policy/plan.h"

#include "policy/plan_builder.h"
#include "policy/rate_fields.h"
#include "weir/base/table.h"
#include "weir/wire/element/value.h"

#include <assert.h>
#include <stdlib.h>

/* Returns the operation by which the step at `index` changes these records, or NULL if it does not. */
static step_apply_fn *operation_for(const struct route_state *route_state, size_t index, enum plan_use use,
                                    enum record_kind kind)
{
    const struct step_ops *ops = route_state->route->steps[index].ops;
    bool before_aggregate = index < route_state->aggregates_at;
    if (use == PLAN_IN_LIST)
        return ops->apply_in_lists;
    if (kind == KIND_OPTIONS)
        return ops->apply_to_options;
    if (use == PLAN_AGGREGATES)
        return before_aggregate ? ops->describe_aggregates : ops->apply_to_flows;
    return before_aggregate ? ops->apply_to_flows : NULL;
}

/* Makes each list go through plan_rewrite_list. If the records are only summed, it removes the lists. */
static void prepare_lists(struct plan_builder *builder, bool only_summed)
{
    for (size_t i = 0; i < builder->count; i++) {
        struct transform_field *field = &builder->fields[i];
        if (type_info(element_type(field->element))->value_class != VALUE_LIST)
            continue;
        field->length = VARIABLE_LENGTH; /* the steps may shorten its content */
        field->rewrite = plan_rewrite_list;
        if (only_summed)
            plan_builder_remove(builder, i);
    }
    plan_builder_drop_removed(builder);
}

/* Returns whether a record would have any bytes. Fields of length 0 have none. */
static bool has_content(const struct plan_builder *builder)
{
    for (size_t i = 0; i < builder->count; i++)
        if (builder->fields[i].length)
            return true;
    return false;
}

/* An options template needs a scope. If the steps have removed it, the record gets exportingProcessId 0, and
 * so describes the whole exporter. */
static void ensure_scope(struct plan_builder *builder)
{
    static const uint8_t zero[4];
    int added = builder->fields[0].scope ? -1 : plan_builder_add(builder, IE_exportingProcessId);
    if (added < 0)
        return;
    plan_builder_set_constant(builder, (size_t)added, sizeof zero, (struct bytes){zero, sizeof zero});
    plan_builder_move_to_front(builder, (size_t)added);
    builder->fields[0].scope = true;
}

/* Lists the string fields. It goes by the outgoing elements, because `rename` can make any bytes a string. */
static bool find_strings(struct plan *plan, struct element_names element_names)
{
    const struct layout *layout = plan->transform->to;
    struct buffer strings = {0};
    for (uint32_t i = 0; i < layout->count; i++)
        if (layout->fields[i].length &&
            element_names_type(element_names, layout->fields[i].element) == TYPE_string)
            buffer_put(&strings, &i, sizeof i);
    plan->strings = (uint32_t *)strings.data;
    plan->string_count = strings.len / sizeof *plan->strings;
    return !strings.failed;
}

/* Turns the fields that the steps have left into the plan's transform. Returns false without memory. */
static bool make_transform(struct plan *plan, struct plan_builder *builder, struct layout *layout)
{
    if (builder->failed)
        return false;
    if (plan_builder_finish(builder)) {
        plan->works = builder->works;
        builder->works = NULL;
    }
    plan->transform = transform_new(layout, builder->fields, builder->count);
    return plan->transform && find_strings(plan, builder->element_names);
}

static bool build(struct plan *plan, struct plan_builder *builder, struct route_state *route_state,
                  struct layout *layout, enum plan_use use, uint32_t override_rate)
{
    const struct route *route = route_state->route;
    enum record_kind kind = layout_kind(layout);
    for (size_t i = 0; i < route->step_count; i++)
        plan_builder_apply(builder, operation_for(route_state, i, use, kind), &route->steps[i],
                           route_state->step_states[i]);
    if (builder->failed)
        return false;
    plan->withheld = builder->withheld;

    /* Flows that go to an aggregator need no lists, and the aggregator is told their rates separately. */
    bool only_summed =
        kind == KIND_FLOW && use == PLAN_RECORDS && route_state->aggregates_at < route->step_count;
    prepare_lists(builder, only_summed);
    if (!has_content(builder))
        return true;
    if (kind == KIND_OPTIONS)
        ensure_scope(builder);
    struct rate_change overridden = {.fixed = override_rate, .factor = route_state->rate.factor};
    if (!only_summed)
        rate_fields_change(builder, layout,
                           override_rate && !route_state->rate.fixed ? &overridden : &route_state->rate);
    return make_transform(plan, builder, layout);
}

bool plan_compile(struct plan *plan, struct route_state *route_state, struct layout *layout,
                  enum plan_use use, const struct dictionary *exporter_types, uint32_t override_rate)
{
    assert(use != PLAN_AGGREGATES ||
           (layout_kind(layout) == KIND_FLOW && route_state->aggregates_at < route_state->route->step_count));
    struct plan_builder builder;
    *plan = (struct plan){0};
    plan_builder_init(&builder, route_state->route, layout, exporter_types);
    bool ok = build(plan, &builder, route_state, layout, use, override_rate);
    plan_builder_free(&builder);
    if (!ok)
        plan_free(plan);
    return ok;
}

void plan_free(struct plan *plan)
{
    transform_free(plan->transform);
    free(plan->works);
    free(plan->strings);
    *plan = (struct plan){0};
}

uint16_t plan_technique(const struct plan *plan, size_t field)
{
    assert(plan->transform && field < plan->transform->to->count);
    return plan->works ? plan->works[field].technique : 0;
}

uint64_t plan_hash_techniques(const struct plan *plan, uint64_t seed)
{
    assert(plan->transform);
    for (size_t i = 0; i < plan->transform->to->count; i++) {
        uint64_t treated = i << 16 | plan_technique(plan, i);
        if (plan_technique(plan, i))
            seed = hash_bytes(&treated, sizeof treated, seed);
    }
    return seed;
}

size_t plan_fix_utf8(const struct plan *plan, uint8_t *records, size_t size)
{
    const struct layout *layout = plan->transform->to;
    /* Fields before the first variable-length one have fixed offsets. The others are found by walking. */
    size_t fixed =
        layout_is_fixed(layout) ? layout->min_length : layout->fields[layout->first_variable].offset;
    size_t fixed_strings = 0;
    struct cursor cursor = cursor_over((struct bytes){records, size});
    while (plan->string_count && cursor.rest.len >= layout->min_length) {
        const uint32_t *next = plan->strings, *end = next + plan->string_count;
        uint8_t *record = records + (cursor_take(&cursor, fixed).data - records);
        for (; next < end && *next < layout->first_variable; next++)
            fixed_strings +=
                value_fix_utf8(record + layout->fields[*next].offset, layout->fields[*next].length);
        for (size_t i = layout->first_variable; i < layout->count; i++) {
            struct bytes value = field_take(layout->fields[i].length, &cursor);
            if (next < end && *next == i && !cursor.failed) {
                fixed_strings += value_fix_utf8(records + (value.data - records), value.len);
                next++;
            }
        }
    }
    return fixed_strings;
}
