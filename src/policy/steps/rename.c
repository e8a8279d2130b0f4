/* The `rename` step puts the bytes of a flow's field under another element, without changing them. */
#include "policy/plan_builder.h"
#include "policy/rate_fields.h"

#include <stdlib.h>

/* Returns whether every value of the type `from` is also valid, unchanged, in the type `to`. */
static bool can_hold(enum element_type to, enum element_type from)
{
    const struct type_info *new_type = type_info(to), *old_type = type_info(from);
    if (new_type->value_class == VALUE_LIST || old_type->value_class == VALUE_LIST || to == from)
        return to == from;
    if (new_type->value_class == VALUE_OCTETS || old_type->value_class == VALUE_OCTETS)
        return true;
    bool integers = new_type->value_class == VALUE_UNSIGNED || new_type->value_class == VALUE_SIGNED;
    return integers && new_type->value_class == old_type->value_class && new_type->width >= old_type->width;
}

/* Finds the element that the old name's element number `from` becomes. It is never a variant of the new name.
 * Returns false if no element can hold the value. */
static bool find_new_element(const struct renaming *renaming, size_t from, element_id *renamed)
{
    for (size_t to = 0; to < renaming->to.count - renaming->to.variant_count; to++) {
        if (can_hold(renaming->to.types[to], renaming->from.types[from])) {
            *renamed = renaming->to.elements[to];
            return true;
        }
    }
    return false;
}

bool renaming_check(const struct renaming *renaming, struct problem *problem)
{
    const struct field_name *from = &renaming->from, *to = &renaming->to;
    element_id renamed;
    if (from->either_end || to->either_end)
        return FAIL(problem, "rename needs one end, such as src_ip or dst_port");
    if (element_is_part_of_rate(from->elements[0]) || element_is_part_of_rate(to->elements[0]))
        return FAIL(problem,
                    "the fields of the sampling rate cannot be renamed; set samplingInterval instead");
    for (size_t i = 0; i < from->count - from->variant_count; i++)
        if (find_new_element(renaming, i, &renamed))
            return true;
    return FAIL(problem, "%s, whose type is %s, cannot hold the values of %s, whose type is %s", to->text,
                type_info(to->types[0])->name, from->text, type_info(from->types[0])->name);
}

/* What the step does to one field. */
struct change {
    bool is_renamed;
    element_id element;
};

/* Notes the new element for each field with the old name's element number `from`, unless it already has one.
 */
static void note_changes(const struct renaming *renaming, size_t from, const struct plan_builder *builder,
                         struct change *changes)
{
    for (size_t i = 0; i < builder->count; i++)
        if (builder->fields[i].element == renaming->from.elements[from] && !changes[i].is_renamed)
            changes[i].is_renamed = find_new_element(renaming, from, &changes[i].element);
}

/* An alias moves a variant only if the template has no element that it prefers. Two counters would otherwise
 * end up under one element. Returns the variant's number, or the name's count if there is none to move. */
static size_t find_variant(const struct field_name *name, const struct plan_builder *builder)
{
    size_t which = 0;
    while (which < name->count && plan_builder_find(builder, name->elements[which]) < 0)
        which++;
    return which < name->count - name->variant_count ? name->count : which;
}

/* All pairs apply at the same time, so two fields can swap their elements. A pair that names an element wins
 * over one that has it as a variant. A renamed field replaces those that have its new element and stay. */
static void apply(const struct step *step, void *state, struct plan_builder *builder)
{
    (void)state;
    const struct renaming *first = step->rename.items, *end = first + step->rename.count;
    struct change *changes = calloc(builder->count + 1, sizeof *changes);
    if (!changes) {
        builder->failed = true;
        return;
    }
    for (const struct renaming *pair = first; pair < end; pair++)
        for (size_t from = 0; from < pair->from.count - pair->from.variant_count; from++)
            note_changes(pair, from, builder, changes);
    for (const struct renaming *pair = first; pair < end; pair++) {
        size_t variant = find_variant(&pair->from, builder);
        if (variant < pair->from.count)
            note_changes(pair, variant, builder, changes);
    }
    for (size_t i = 0; i < builder->count; i++) {
        if (!changes[i].is_renamed)
            continue;
        plan_builder_rename(builder, i, changes[i].element);
        for (size_t other = 0; other < builder->count; other++)
            if (!changes[other].is_renamed && builder->fields[other].element == changes[i].element)
                plan_builder_remove(builder, other);
    }
    free(changes);
}

static void visit_names(const struct step *step, name_visitor_fn *visit, void *owner)
{
    for (size_t i = 0; i < step->rename.count; i++)
        visit(owner, &step->rename.items[i].from);
}

static bool makes(const struct step *step, element_id element)
{
    for (size_t i = 0; i < step->rename.count; i++) {
        struct field_name target = field_name_standard(step->rename.items[i].to);
        if (field_name_covers(&target, element))
            return true;
    }
    return false;
}

const struct step_ops step_rename = {
    .name = "rename",
    .apply_to_flows = apply,
    .visit_names = visit_names,
    .makes = makes,
};
