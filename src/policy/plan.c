#include "policy/plan_builder.h"

#include "weir/base/table.h"
#include "weir/wire/element/value.h"

#include <stdlib.h>

struct plan_builder {
    struct transform_field *fields;
    struct field_work *works; /* beside them, if any step needs it */
    size_t count;
    size_t withheld;
    struct element_names element_names;
};

static void move_field(struct plan_builder *builder, size_t from, size_t to)
{
    builder->fields[to] = builder->fields[from];
    if (builder->works)
        builder->works[to] = builder->works[from];
}

static void reset_field(struct plan_builder *builder, size_t index, struct transform_field field)
{
    builder->fields[index] = field;
    if (builder->works)
        builder->works[index] = (struct field_work){0};
}

static void choose(struct plan_builder *builder, const struct step *step)
{
    size_t kept = 0;
    for (size_t i = 0; i < builder->count; i++) {
        element_id element = builder->fields[i].element;
        bool named = field_list_covers(&step->fields, element);
        if (step->kind == STEP_KEEP ? named || element_tells_sampling(element) : !named)
            move_field(builder, i, kept++);
    }
    builder->count = kept;
}

/* A number keeps the width that the exporter gave its field, if it fits. */
static struct transform_field constant_field(const struct assignment *assignment, uint16_t old_length)
{
    struct transform_field field = {.element = assignment->element,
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

static void assign(struct plan_builder *builder, const struct assignment *assignment)
{
    bool found = false;
    for (size_t i = 0; i < builder->count; i++) {
        if (field_name_covers(&assignment->target, builder->fields[i].element)) {
            reset_field(builder, i, constant_field(assignment, builder->fields[i].length));
            found = true;
        }
    }
    if (!found)
        reset_field(builder, builder->count++, constant_field(assignment, 0));
}

static bool renamed_by(const struct step *step, element_id element, element_id *renamed)
{
    for (size_t i = 0; i < step->count; i++)
        if (renaming_apply(&step->renamings[i], element, renamed))
            return true;
    return false;
}

/* All pairs act at once, so two fields can swap. A field gives way to one that takes its element. */
static void rename_fields(struct plan_builder *builder, const struct step *step)
{
    element_id renamed;
    for (size_t pair = 0; pair < step->count; pair++) {
        const struct field_name *from = &step->renamings[pair].from;
        for (size_t which = 0; which < from->count; which++) {
            element_id target;
            bool present = false;
            for (size_t i = 0; i < builder->count; i++)
                present |= builder->fields[i].element == from->elements[which];
            if (!present || !renaming_apply(&step->renamings[pair], from->elements[which], &target) ||
                renamed_by(step, target, &renamed))
                continue;
            struct field_name displaced = {.count = 1, .elements = {target}};
            choose(builder, &(struct step){.kind = STEP_REMOVE, .fields = {&displaced, 1}});
        }
    }
    for (size_t i = 0; i < builder->count; i++)
        if (renamed_by(step, builder->fields[i].element, &renamed))
            builder->fields[i].element = renamed;
}

static void anonymize(struct plan_builder *builder, const struct anonymization *step,
                      struct anonymizer *anonymizer)
{
    size_t kept = 0;
    for (size_t i = 0; i < builder->count; i++) {
        struct transform_field *field = &builder->fields[i];
        if (work_anonymize(&builder->works[i], field,
                           element_names_type(builder->element_names, field->element), step, anonymizer))
            move_field(builder, i, kept++);
        else
            builder->withheld += field->element != IE_paddingOctets;
    }
    builder->count = kept;
}

/* An aggregate's keys may have been anonymised before it was made. */
static void inherit_techniques(struct plan_builder *builder, const struct anonymization *step)
{
    for (size_t i = 0; i < builder->count; i++) {
        const struct transform_field *field = &builder->fields[i];
        if (anonymization_treatment(step, field->element,
                                    element_names_type(builder->element_names, field->element),
                                    field->length) == TREAT_VALUE)
            builder->works[i].technique = anonymization_technique(step);
    }
}

static void apply_steps(struct plan_builder *builder, struct route_state *route_state, enum plan_use use,
                        bool is_flow)
{
    size_t first = use == PLAN_AGGREGATES ? route_state->aggregates_at : 0;
    size_t end = is_flow && use == PLAN_RECORDS ? route_state->aggregates_at : route_state->route->step_count;
    for (size_t s = 0; s < end; s++) {
        const struct step *step = &route_state->route->steps[s];
        if (s < first && step->kind == STEP_ANONYMIZE)
            inherit_techniques(builder, &step->anonymize);
        if (s < first)
            continue;
        if (step->kind == STEP_REMOVE || (step->kind == STEP_KEEP && is_flow))
            choose(builder, step);
        else if (step->kind == STEP_ANONYMIZE)
            anonymize(builder, &step->anonymize, route_state->steps[s].anonymizer);
        else if (step->kind == STEP_RENAME && is_flow)
            rename_fields(builder, step);
        for (size_t i = 0; step->kind == STEP_SET && is_flow && i < step->count; i++)
            assign(builder, &step->assignments[i]);
    }
}

/* An options template needs a scope; without its own it speaks for the whole exporter. */
static void ensure_scope(struct plan_builder *builder)
{
    static const uint8_t zero[4];
    if (builder->fields[0].scope)
        return;
    for (size_t i = builder->count++; i; i--)
        move_field(builder, i - 1, i);
    reset_field(builder, 0,
                (struct transform_field){.element = IE_exportingProcessId,
                                         .length = 4,
                                         .source = -1,
                                         .scope = true,
                                         .constant = {zero, 4}});
}

/* Lists get their rewriting, or go if the records are only to be aggregated. Returns whether anything is
 * left. */
static bool settle_lists(struct plan_builder *builder, bool keep_lists)
{
    size_t kept = 0, content = 0;
    for (size_t i = 0; i < builder->count; i++) {
        struct transform_field *field = &builder->fields[i];
        if (type_info(element_type(field->element))->value_class == VALUE_LIST) {
            if (!keep_lists)
                continue;
            field->length = VARIABLE_LENGTH; /* its content may shrink */
            field->rewrite = plan_rewrite_list;
        }
        content += field->length;
        move_field(builder, i, kept++);
    }
    builder->count = kept;
    return content;
}

/* From here on the works stay where they are. Returns whether any is used. */
static bool bind_works(struct plan_builder *builder)
{
    bool used = false;
    for (size_t i = 0; builder->works && i < builder->count; i++) {
        struct field_work *work = &builder->works[i];
        builder->fields[i].argument = work;
        if (work->owns_constant)
            builder->fields[i].constant.data = work->constant;
        used |= work->owns_constant || work->technique || builder->fields[i].compute;
    }
    return used;
}

/* By the types of the result, since `rename` can make a string of any bytes. */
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

bool plan_compile(struct plan *plan, struct route_state *route_state, struct layout *layout,
                  enum plan_use use, const struct dictionary *exporter_types)
{
    const struct route *route = route_state->route;
    size_t spare = 1;
    bool needs_works = rate_changes(route_state->rate);
    for (size_t i = 0; i < route->step_count; i++) {
        spare += route->steps[i].kind == STEP_SET ? route->steps[i].count : 0;
        needs_works |= route->steps[i].kind == STEP_ANONYMIZE;
    }
    struct plan_builder builder = {.fields = transform_fields_of(layout, spare),
                                   .works = needs_works ? calloc(layout->count + spare, sizeof *builder.works)
                                                        : NULL,
                                   .count = layout->count,
                                   .element_names = {route->dictionary, exporter_types}};
    bool ok = builder.fields && (builder.works || !needs_works);
    bool is_flow = use != PLAN_IN_LIST && layout_kind(layout) == KIND_FLOW;
    bool to_aggregate = is_flow && use == PLAN_RECORDS && route_state->aggregates_at < route->step_count;
    *plan = (struct plan){0};
    if (ok)
        apply_steps(&builder, route_state, use, is_flow);
    if (ok && settle_lists(&builder, !to_aggregate)) {
        if (layout_kind(layout) == KIND_OPTIONS)
            ensure_scope(&builder);
        for (size_t i = 0; builder.works && !to_aggregate && i < builder.count; i++)
            work_change_rate(&builder.works[i], &builder.fields[i], layout, route_state->rate);
        if (bind_works(&builder)) {
            plan->works = builder.works;
            builder.works = NULL;
        }
        plan->transform = transform_new(layout, builder.fields, builder.count);
        ok = plan->transform && find_strings(plan, builder.element_names);
    }
    plan->withheld = builder.withheld;
    free(builder.fields);
    free(builder.works);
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
    return plan->works ? plan->works[field].technique : 0;
}

uint64_t plan_hash_techniques(const struct plan *plan, uint64_t seed)
{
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
