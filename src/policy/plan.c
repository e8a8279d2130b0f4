#include "policy/plan_builder.h"

#include "weir/base/table.h"
#include "weir/wire/element/value.h"

#include <stdlib.h>

struct draft {
    struct recipe_field *fields;
    struct field_work *works; /* beside them, if any step needs it */
    size_t count;
    size_t withheld;
    struct vocabulary vocabulary;
};

static void move_field(struct draft *draft, size_t from, size_t to)
{
    draft->fields[to] = draft->fields[from];
    if (draft->works)
        draft->works[to] = draft->works[from];
}

static void reset_field(struct draft *draft, size_t index, struct recipe_field field)
{
    draft->fields[index] = field;
    if (draft->works)
        draft->works[index] = (struct field_work){0};
}

static void choose(struct draft *draft, const struct step *step)
{
    size_t kept = 0;
    for (size_t i = 0; i < draft->count; i++) {
        element_id element = draft->fields[i].element;
        bool named = field_list_covers(&step->fields, element);
        if (step->kind == STEP_KEEP ? named || element_tells_sampling(element) : !named)
            move_field(draft, i, kept++);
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
    for (size_t i = 0; i < draft->count; i++) {
        if (field_name_covers(&assignment->target, draft->fields[i].element)) {
            reset_field(draft, i, constant_field(assignment, draft->fields[i].length));
            found = true;
        }
    }
    if (!found)
        reset_field(draft, draft->count++, constant_field(assignment, 0));
}

static bool renamed_by(const struct step *step, element_id element, element_id *renamed)
{
    for (size_t i = 0; i < step->count; i++)
        if (renaming_apply(&step->renamings[i], element, renamed))
            return true;
    return false;
}

/* All pairs act at once, so two fields can swap. A field gives way to one that takes its element. */
static void rename_fields(struct draft *draft, const struct step *step)
{
    element_id renamed;
    for (size_t pair = 0; pair < step->count; pair++) {
        const struct field_name *from = &step->renamings[pair].from;
        for (size_t which = 0; which < from->count; which++) {
            element_id target;
            bool present = false;
            for (size_t i = 0; i < draft->count; i++)
                present |= draft->fields[i].element == from->elements[which];
            if (!present || !renaming_apply(&step->renamings[pair], from->elements[which], &target) ||
                renamed_by(step, target, &renamed))
                continue;
            struct field_name displaced = {.count = 1, .elements = {target}};
            choose(draft, &(struct step){.kind = STEP_REMOVE, .fields = {&displaced, 1}});
        }
    }
    for (size_t i = 0; i < draft->count; i++)
        if (renamed_by(step, draft->fields[i].element, &renamed))
            draft->fields[i].element = renamed;
}

static void anonymize(struct draft *draft, const struct anonymization *step, struct anonymizer *anonymizer)
{
    size_t kept = 0;
    for (size_t i = 0; i < draft->count; i++) {
        struct recipe_field *field = &draft->fields[i];
        if (work_anonymize(&draft->works[i], field, vocabulary_type(draft->vocabulary, field->element), step,
                           anonymizer))
            move_field(draft, i, kept++);
        else
            draft->withheld += field->element != IE_paddingOctets;
    }
    draft->count = kept;
}

/* An aggregate's keys may have been anonymised before it was made. */
static void inherit_techniques(struct draft *draft, const struct anonymization *step)
{
    for (size_t i = 0; i < draft->count; i++) {
        const struct recipe_field *field = &draft->fields[i];
        if (anonymization_treatment(step, field->element, vocabulary_type(draft->vocabulary, field->element),
                                    field->length) == TREAT_VALUE)
            draft->works[i].technique = anonymization_technique(step);
    }
}

static void apply_steps(struct draft *draft, struct runner *runner, enum plan_use use, bool is_flow)
{
    size_t first = use == PLAN_AGGREGATES ? runner->aggregates_at : 0;
    size_t end = is_flow && use == PLAN_RECORDS ? runner->aggregates_at : runner->route->step_count;
    for (size_t s = 0; s < end; s++) {
        const struct step *step = &runner->route->steps[s];
        if (s < first && step->kind == STEP_ANONYMIZE)
            inherit_techniques(draft, &step->anonymize);
        if (s < first)
            continue;
        if (step->kind == STEP_REMOVE || (step->kind == STEP_KEEP && is_flow))
            choose(draft, step);
        else if (step->kind == STEP_ANONYMIZE)
            anonymize(draft, &step->anonymize, runner->steps[s].anonymizer);
        else if (step->kind == STEP_RENAME && is_flow)
            rename_fields(draft, step);
        for (size_t i = 0; step->kind == STEP_SET && is_flow && i < step->count; i++)
            assign(draft, &step->assignments[i]);
    }
}

/* An options template needs a scope; without its own it speaks for the whole exporter. */
static void ensure_scope(struct draft *draft)
{
    static const uint8_t zero[4];
    if (draft->fields[0].scope)
        return;
    for (size_t i = draft->count++; i; i--)
        move_field(draft, i - 1, i);
    reset_field(draft, 0,
                (struct recipe_field){.element = IE_exportingProcessId,
                                      .length = 4,
                                      .source = -1,
                                      .scope = true,
                                      .constant = {zero, 4}});
}

/* Lists get their rewriting, or go if the records are only to be aggregated. Returns whether anything is
 * left. */
static bool settle_lists(struct draft *draft, bool keep_lists)
{
    size_t kept = 0, content = 0;
    for (size_t i = 0; i < draft->count; i++) {
        struct recipe_field *field = &draft->fields[i];
        if (type_info(element_type(field->element))->value_class == VALUE_LIST) {
            if (!keep_lists)
                continue;
            field->length = VARIABLE_LENGTH; /* its content may shrink */
            field->rewrite = plan_rewrite_list;
        }
        content += field->length;
        move_field(draft, i, kept++);
    }
    draft->count = kept;
    return content;
}

/* From here on the works stay where they are. Returns whether any is used. */
static bool bind_works(struct draft *draft)
{
    bool used = false;
    for (size_t i = 0; draft->works && i < draft->count; i++) {
        struct field_work *work = &draft->works[i];
        draft->fields[i].argument = work;
        if (work->owns_constant)
            draft->fields[i].constant.data = work->constant;
        used |= work->owns_constant || work->technique || draft->fields[i].compute;
    }
    return used;
}

/* By the types of the result, since `rename` can make a string of any bytes. */
static bool find_strings(struct plan *plan, struct vocabulary vocabulary)
{
    const struct layout *layout = plan->recipe->to;
    struct buffer strings = {0};
    for (uint32_t i = 0; i < layout->count; i++)
        if (layout->fields[i].length && vocabulary_type(vocabulary, layout->fields[i].element) == TYPE_string)
            buffer_put(&strings, &i, sizeof i);
    plan->strings = (uint32_t *)strings.data;
    plan->string_count = strings.len / sizeof *plan->strings;
    return !strings.failed;
}

bool plan_compile(struct plan *plan, struct runner *runner, struct layout *layout, enum plan_use use,
                  const struct dictionary *learnt)
{
    const struct route *route = runner->route;
    size_t spare = 1;
    bool needs_works = rate_changes(runner->rate);
    for (size_t i = 0; i < route->step_count; i++) {
        spare += route->steps[i].kind == STEP_SET ? route->steps[i].count : 0;
        needs_works |= route->steps[i].kind == STEP_ANONYMIZE;
    }
    struct draft draft = {.fields = recipe_fields_of(layout, spare),
                          .works = needs_works ? calloc(layout->count + spare, sizeof *draft.works) : NULL,
                          .count = layout->count,
                          .vocabulary = {route->dictionary, learnt}};
    bool ok = draft.fields && (draft.works || !needs_works);
    bool is_flow = use != PLAN_IN_LIST && layout_kind(layout) == KIND_FLOW;
    bool to_aggregate = is_flow && use == PLAN_RECORDS && runner->aggregates_at < route->step_count;
    *plan = (struct plan){0};
    if (ok)
        apply_steps(&draft, runner, use, is_flow);
    if (ok && settle_lists(&draft, !to_aggregate)) {
        if (layout_kind(layout) == KIND_OPTIONS)
            ensure_scope(&draft);
        for (size_t i = 0; draft.works && !to_aggregate && i < draft.count; i++)
            work_change_rate(&draft.works[i], &draft.fields[i], layout, runner->rate);
        if (bind_works(&draft)) {
            plan->works = draft.works;
            draft.works = NULL;
        }
        plan->recipe = recipe_new(layout, draft.fields, draft.count);
        ok = plan->recipe && find_strings(plan, draft.vocabulary);
    }
    plan->withheld = draft.withheld;
    free(draft.fields);
    free(draft.works);
    if (!ok)
        plan_free(plan);
    return ok;
}

void plan_free(struct plan *plan)
{
    recipe_free(plan->recipe);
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
    for (size_t i = 0; i < plan->recipe->to->count; i++) {
        uint64_t treated = i << 16 | plan_technique(plan, i);
        if (plan_technique(plan, i))
            seed = hash_bytes(&treated, sizeof treated, seed);
    }
    return seed;
}

size_t plan_mend_strings(const struct plan *plan, uint8_t *records, size_t size)
{
    const struct layout *layout = plan->recipe->to;
    size_t fixed =
        layout_is_fixed(layout) ? layout->min_length : layout->fields[layout->first_variable].offset;
    size_t mended = 0;
    struct cursor cursor = cursor_over((struct bytes){records, size});
    while (plan->string_count && cursor.rest.len >= layout->min_length) {
        const uint32_t *next = plan->strings, *end = next + plan->string_count;
        uint8_t *record = records + (cursor_take(&cursor, fixed).data - records);
        for (; next < end && *next < layout->first_variable; next++)
            mended += value_mend_string(record + layout->fields[*next].offset, layout->fields[*next].length);
        for (size_t i = layout->first_variable; i < layout->count; i++) {
            struct bytes value = field_take(layout->fields[i].length, &cursor);
            if (next < end && *next == i && !cursor.failed) {
                mended += value_mend_string(records + (value.data - records), value.len);
                next++;
            }
        }
    }
    return mended;
}
