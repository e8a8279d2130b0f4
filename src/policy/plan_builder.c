/* Keeps the list of outgoing fields for the steps, and joins what several steps do to one value. */
#include "policy/plan_builder.h"

#include "weir/policy/route.h"

#include <assert.h>
#include <stdlib.h>

void plan_builder_init(struct plan_builder *builder, const struct route *route, const struct layout *layout,
                       const struct dictionary *exporter_types)
{
    bool needs_works = route->step_count || layout->states_rate;
    *builder = (struct plan_builder){
        .fields = transform_fields_of(layout, 0),
        .count = layout->count,
        .works = needs_works ? calloc(layout->count, sizeof *builder->works) : NULL,
        .capacity = layout->count,
        .element_names = {route->dictionary, exporter_types},
    };
    builder->failed = !builder->fields || (needs_works && !builder->works);
    if (builder->works && layout->has_both_families && layout_kind(layout) == KIND_FLOW) {
        struct family_fields family = family_fields_of(layout);
        for (size_t i = 0; i < layout->count; i++) {
            builder->works[i].may_be_filler = type_info(layout->fields[i].type)->value_class == VALUE_ADDRESS;
            builder->works[i].family = family;
        }
    }
}

void plan_builder_free(struct plan_builder *builder)
{
    free(builder->fields);
    free(builder->works);
}

static struct field_work *work_at(const struct plan_builder *builder, size_t index)
{
    assert(builder->works && index < builder->count);
    return &builder->works[index];
}

int plan_builder_find(const struct plan_builder *builder, element_id element)
{
    for (size_t i = 0; i < builder->count; i++)
        if (builder->fields[i].element == element && !work_at(builder, i)->removed)
            return (int)i;
    return -1;
}

enum element_type plan_builder_type(const struct plan_builder *builder, size_t index)
{
    assert(index < builder->count);
    return element_names_type(builder->element_names, builder->fields[index].element);
}

void plan_builder_remove(struct plan_builder *builder, size_t index)
{
    work_at(builder, index)->removed = true;
}

void plan_builder_withhold(struct plan_builder *builder, size_t index)
{
    plan_builder_remove(builder, index);
    builder->withheld += builder->fields[index].element != IE_paddingOctets;
    builder->any_withheld = true;
}

static bool grow(struct plan_builder *builder)
{
    enum { SPARE_FIELDS = 4 };
    size_t capacity = builder->capacity + SPARE_FIELDS;
    struct transform_field *fields = realloc(builder->fields, capacity * sizeof *fields);
    if (!fields)
        return false;
    builder->fields = fields;
    struct field_work *works = realloc(builder->works, capacity * sizeof *works);
    if (!works)
        return false;
    builder->works = works;
    builder->capacity = capacity;
    return true;
}

int plan_builder_add(struct plan_builder *builder, element_id element)
{
    assert(builder->works && builder->capacity);
    if (builder->count == builder->capacity && !grow(builder)) {
        builder->failed = true;
        return -1;
    }
    builder->fields[builder->count] = (struct transform_field){.element = element, .source = -1};
    builder->works[builder->count] = (struct field_work){0};
    return (int)builder->count++;
}

void plan_builder_rename(struct plan_builder *builder, size_t index, element_id element)
{
    assert(index < builder->count);
    builder->fields[index].element = element;
}

/* Forgets where the field's value came from, and what steps did to it. */
static struct transform_field *reset_value(struct plan_builder *builder, size_t index, uint16_t length)
{
    struct field_work *work = work_at(builder, index);
    struct transform_field *field = &builder->fields[index];
    *work = (struct field_work){.removed = work->removed};
    *field = (struct transform_field){
        .element = field->element, .length = length, .scope = field->scope, .source = -1};
    return field;
}

void plan_builder_set_constant(struct plan_builder *builder, size_t index, uint16_t length,
                               struct bytes value)
{
    assert(value.data && (length == VARIABLE_LENGTH || length == value.len));
    reset_value(builder, index, length)->constant = value;
}

/* Works move when fields are added or removed, so plan_builder_finish sets the field's pointer again. */
static void use_own_constant(struct field_work *work, struct transform_field *field, uint16_t length)
{
    work->owns_constant = true;
    field->length = length;
    field->constant = (struct bytes){work->constant, length};
}

void plan_builder_set_number(struct plan_builder *builder, size_t index, uint16_t length, uint64_t number)
{
    assert(length >= 1 && length <= sizeof number);
    struct transform_field *field = reset_value(builder, index, length);
    struct field_work *work = work_at(builder, index);
    store_uint(work->constant, length, number);
    use_own_constant(work, field, length);
}

void plan_builder_compute(struct plan_builder *builder, size_t index, struct value_computation computation)
{
    assert(computation.run && computation.source >= 0 && computation.length <= WORK_VALUE_MAX);
    struct transform_field *field = reset_value(builder, index, computation.length);
    field->source = computation.source;
    field->compute = computation.run;
    field->argument = computation.argument;
    work_at(builder, index)->computation = computation;
}

/* This is the compute function of every field that has rewrites. It runs for each record. */
static void run_rewrites(const struct field_input *from, uint8_t *to)
{
    const struct field_work *work = from->argument;
    uint8_t between[WORK_VALUE_MAX];
    struct bytes value = from->value;
    if (work->may_be_filler && bytes_all_zero(value) &&
        filler_of_type(record_filler(&work->family, from->layout, from->record), from->field->type)) {
        memset(to, 0, work->rewrites[work->rewrite_count - 1].length);
        return;
    }
    if (work->computation.run) {
        struct field_input input = *from;
        input.argument = work->computation.argument;
        work->computation.run(&input, between);
        value = (struct bytes){between, work->computation.length};
    }
    for (size_t i = 0; i < work->rewrite_count; i++) {
        const struct value_rewrite *rewrite = &work->rewrites[i];
        uint8_t *result = i + 1 == work->rewrite_count ? to : between;
        rewrite->run(rewrite->argument, rewrite->type, value, result, rewrite->length);
        value = (struct bytes){result, rewrite->length};
    }
}

void plan_builder_rewrite(struct plan_builder *builder, size_t index, struct value_rewrite rewrite)
{
    assert(builder->step && builder->step->ops->rewrites_values && rewrite.length <= WORK_VALUE_MAX);
    struct field_work *work = work_at(builder, index);
    struct transform_field *field = &builder->fields[index];
    if (field->constant.data) {
        struct cursor constant = cursor_over(
            (struct bytes){work->owns_constant ? work->constant : field->constant.data, field->constant.len});
        rewrite.run(rewrite.argument, rewrite.type, field_take(field->length, &constant), work->constant,
                    rewrite.length);
        use_own_constant(work, field, rewrite.length);
        return;
    }
    assert(work->rewrite_count < REWRITING_STEPS_MAX); /* the configuration refuses more such steps */
    work->rewrites[work->rewrite_count++] = rewrite;
    field->length = rewrite.length;
    field->compute = run_rewrites;
}

void plan_builder_set_technique(struct plan_builder *builder, size_t index, uint16_t technique)
{
    work_at(builder, index)->technique = technique;
}

void plan_builder_apply(struct plan_builder *builder, step_apply_fn *apply, const struct step *step,
                        void *state)
{
    if (!apply || builder->failed)
        return;
    builder->step = step;
    apply(step, state, builder);
    builder->step = NULL;
    plan_builder_drop_removed(builder);
}

void plan_builder_drop_removed(struct plan_builder *builder)
{
    if (!builder->works)
        return;
    size_t kept = 0;
    for (size_t i = 0; i < builder->count; i++) {
        if (builder->works[i].removed)
            continue;
        if (kept != i) {
            builder->fields[kept] = builder->fields[i];
            builder->works[kept] = builder->works[i];
        }
        kept++;
    }
    builder->count = kept;
}

void plan_builder_move_to_front(struct plan_builder *builder, size_t index)
{
    struct field_work work = *work_at(builder, index);
    struct transform_field field = builder->fields[index];
    memmove(builder->fields + 1, builder->fields, index * sizeof field);
    memmove(builder->works + 1, builder->works, index * sizeof work);
    builder->fields[0] = field;
    builder->works[0] = work;
}

bool plan_builder_finish(struct plan_builder *builder)
{
    bool used = false;
    for (size_t i = 0; builder->works && i < builder->count; i++) {
        struct field_work *work = &builder->works[i];
        struct transform_field *field = &builder->fields[i];
        assert(!work->removed);
        assert(field->source >= 0 || field->constant.data); /* a step that adds a field gives it a value */
        if (work->rewrite_count)
            field->argument = work;
        if (work->owns_constant)
            field->constant.data = work->constant;
        used |= work->rewrite_count || work->owns_constant || work->technique;
    }
    return used;
}
