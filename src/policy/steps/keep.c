/* The `keep` step removes all fields of a flow except the named ones. */
#include "policy/plan_builder.h"

/* The fields that describe sampling always stay, because the counters would be misread without them. */
static void apply(const struct step *step, void *state, struct plan_builder *builder)
{
    (void)state;
    for (size_t i = 0; i < builder->count; i++) {
        element_id element = builder->fields[i].element;
        if (!field_list_covers(&step->fields, element) && !element_tells_sampling(element))
            plan_builder_remove(builder, i);
    }
}

static void visit_names(const struct step *step, name_visitor_fn *visit, void *owner)
{
    for (size_t i = 0; i < step->fields.count; i++)
        visit(owner, &step->fields.items[i]);
}

static bool protects(const struct step *step, element_id element, enum element_type type)
{
    (void)type;
    return !field_list_covers(&step->fields, element);
}

const struct step_ops step_keep = {
    .name = "keep",
    .apply_to_flows = apply,
    .visit_names = visit_names,
    .protects = protects,
};
