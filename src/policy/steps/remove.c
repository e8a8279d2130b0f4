/* The `remove` step removes the named fields from flows, from options records and from inside lists. */
#include "policy/plan_builder.h"

static void apply(const struct step *step, void *state, struct plan_builder *builder)
{
    (void)state;
    for (size_t i = 0; i < builder->count; i++)
        if (field_list_covers(&step->fields, builder->fields[i].element))
            plan_builder_remove(builder, i);
}

static void visit_names(const struct step *step, name_visitor_fn *visit, void *owner)
{
    for (size_t i = 0; i < step->fields.count; i++)
        visit(owner, &step->fields.items[i]);
}

static bool protects(const struct step *step, element_id element, enum element_type type)
{
    (void)type;
    return field_list_covers(&step->fields, element);
}

const struct step_ops step_remove = {
    .name = "remove",
    .apply_to_flows = apply,
    .apply_to_options = apply,
    .apply_in_lists = apply,
    .visit_names = visit_names,
    .protects = protects,
};
