/* The `rename` step puts the bytes of a flow's field under another element, without changing them. */
#include "policy/plan_builder.h"
#include "policy/rate_fields.h"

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

/* Finds the element that `element` becomes. Returns false if the pair leaves it alone. */
static bool renaming_apply(const struct renaming *renaming, element_id element, element_id *renamed)
{
    for (size_t from = 0; from < renaming->from.count; from++) {
        for (size_t to = 0; renaming->from.elements[from] == element && to < renaming->to.count; to++) {
            *renamed = renaming->to.elements[to];
            if (can_hold(renaming->to.types[to], renaming->from.types[from]))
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
    for (size_t i = 0; i < from->count; i++)
        if (renaming_apply(renaming, from->elements[i], &renamed))
            return true;
    return FAIL(problem, "%s, whose type is %s, cannot hold the values of %s, whose type is %s", to->text,
                type_info(to->types[0])->name, from->text, type_info(from->types[0])->name);
}

/* Finds the element that `element` becomes by the first pair that applies. Returns false if none does. */
static bool find_new_element(const struct step *step, element_id element, element_id *renamed)
{
    for (size_t i = 0; i < step->rename.count; i++)
        if (renaming_apply(&step->rename.items[i], element, renamed))
            return true;
    return false;
}

/* Removes the fields whose element a renamed field is about to take, unless they are renamed too. */
static void remove_replaced(const struct step *step, const struct renaming *renaming,
                            struct plan_builder *builder)
{
    for (size_t which = 0; which < renaming->from.count; which++) {
        element_id old = renaming->from.elements[which], target, ignored;
        if (plan_builder_find(builder, old) < 0 || !renaming_apply(renaming, old, &target) ||
            find_new_element(step, target, &ignored))
            continue;
        for (size_t i = 0; i < builder->count; i++)
            if (builder->fields[i].element == target)
                plan_builder_remove(builder, i);
    }
}

/* All pairs apply at the same time, so two fields can swap their elements. */
static void apply(const struct step *step, void *state, struct plan_builder *builder)
{
    (void)state;
    for (size_t i = 0; i < step->rename.count; i++)
        remove_replaced(step, &step->rename.items[i], builder);
    for (size_t i = 0; i < builder->count; i++) {
        element_id renamed;
        if (find_new_element(step, builder->fields[i].element, &renamed))
            plan_builder_rename(builder, i, renamed);
    }
}

static void visit_names(const struct step *step, name_visitor_fn *visit, void *owner)
{
    for (size_t i = 0; i < step->rename.count; i++)
        visit(owner, &step->rename.items[i].from);
}

static bool makes(const struct step *step, element_id element)
{
    for (size_t i = 0; i < step->rename.count; i++)
        if (field_name_covers(&step->rename.items[i].to, element))
            return true;
    return false;
}

const struct step_ops step_rename = {
    .name = "rename",
    .apply_to_flows = apply,
    .visit_names = visit_names,
    .makes = makes,
};
