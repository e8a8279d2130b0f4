#include "weir/policy/plan.h"

#include <stdlib.h>

struct draft {
    struct recipe_field *fields;
    size_t count;
};

static void choose(struct draft *draft, const struct step *step)
{
    size_t kept = 0;
    for (size_t i = 0; i < draft->count; i++) {
        element_id element = draft->fields[i].element;
        bool named = step_names(step, element);
        if (step->kind == STEP_KEEP ? named || element_tells_sampling(element) : !named)
            draft->fields[kept++] = draft->fields[i];
    }
    draft->count = kept;
}

/* A number keeps the width that the exporter gave its field, if it fits. */
static struct recipe_field constant_field(const struct assignment *assignment, uint16_t old_length)
{
    struct recipe_field field = {.element = assignment->element,
                                 .length = assignment->length,
                                 .source = -1,
                                 .constant = assignment->value};
    if (assignment->digits) {
        if (old_length >= assignment->digits && old_length <= 8)
            field.length = old_length;
        field.constant = bytes_skip(field.constant, 8 - (size_t)field.length);
    }
    return field;
}

static void assign(struct draft *draft, const struct assignment *assignment)
{
    bool found = false;
    for (struct recipe_field *field = draft->fields; field < draft->fields + draft->count; field++) {
        if (field_name_covers(&assignment->target, field->element)) {
            *field = constant_field(assignment, field->length);
            found = true;
        }
    }
    if (!found)
        draft->fields[draft->count++] = constant_field(assignment, 0);
}

/* Once a route sets the sampling rate, every way in which an options record states it must agree. */
static void restate_rate(struct draft *draft, const struct assignment *rate)
{
    static const uint8_t one[4] = {0, 0, 0, 1};
    if (rate->element != IE_samplingInterval && rate->element != IE_samplerRandomInterval)
        return;
    for (struct recipe_field *field = draft->fields; field < draft->fields + draft->count; field++) {
        element_id element = field->element;
        struct bytes value = {NULL, 4};
        if (element == IE_samplingInterval || element == IE_samplerRandomInterval ||
            element == IE_samplingPopulation)
            value.data = rate->value.data + 4;
        else if (element == IE_samplingPacketInterval || element == IE_samplingSize)
            value.data = one;
        else if (element == IE_samplingPacketSpace)
            value.data = rate->packet_space;
        else if (element == IE_samplingProbability)
            value = (struct bytes){rate->probability, 8};
        if (value.data)
            *field = (struct recipe_field){element, (uint16_t)value.len, field->scope, -1, .constant = value};
    }
}

/* An options template needs a scope; without its own it speaks for the whole exporter. */
static void ensure_scope(struct draft *draft)
{
    static const uint8_t zero[4];
    if (draft->fields[0].scope)
        return;
    memmove(draft->fields + 1, draft->fields, draft->count++ * sizeof *draft->fields);
    draft->fields[0] = (struct recipe_field){
        .element = IE_exportingProcessId, .length = 4, .source = -1, .scope = true, .constant = {zero, 4}};
}

enum plan_result plan_compile(const struct route *route, struct layout *layout, bool in_list,
                              struct recipe **recipe)
{
    size_t spare = 1;
    for (size_t i = 0; i < route->step_count; i++)
        spare += route->steps[i].kind == STEP_SET ? route->steps[i].count : 0;
    struct draft draft = {recipe_fields_of(layout, spare), layout->count};
    if (!draft.fields)
        return PLAN_NO_MEMORY;

    bool is_flow = !in_list && layout_kind(layout) == KIND_FLOW;
    for (const struct step *step = route->steps; step < route->steps + route->step_count; step++) {
        if (step->kind == STEP_REMOVE || (step->kind == STEP_KEEP && is_flow))
            choose(&draft, step);
        for (size_t i = 0; step->kind == STEP_SET && !in_list && i < step->count; i++)
            (is_flow ? assign : restate_rate)(&draft, &step->assignments[i]);
    }

    size_t content = 0;
    for (struct recipe_field *field = draft.fields; field < draft.fields + draft.count; field++) {
        content += field->length;
        if (type_info(element_type(field->element))->value_class == VALUE_LIST) {
            field->length = VARIABLE_LENGTH; /* its content may shrink */
            field->rewrite = plan_rewrite_list;
        }
    }
    if (content && layout_kind(layout) == KIND_OPTIONS)
        ensure_scope(&draft);
    *recipe = content ? recipe_new(layout, draft.fields, draft.count) : NULL;
    free(draft.fields);
    return *recipe ? PLAN_READY : content ? PLAN_NO_MEMORY : PLAN_NO_FIELDS;
}
