/* Compiles a route's steps for one incoming template, and notes what its records will need on their way. */
#include "route/plan/route_plan.h"

#include "weir/wire/record/sampling.h"

#include <stdlib.h>

static bool is_rate_field(const struct layout *layout, size_t index)
{
    element_id element = layout->fields[index].element;
    return element_states_rate(element) || rate_role(layout, element) != RATE_NONE;
}

static enum rate_fields rate_fields_of(const struct transform *transform, struct rate_change change)
{
    size_t before = 0, kept = 0;
    if (!transform || !transform->to->states_rate)
        return RATE_FIELDS_NONE;
    for (size_t i = 0; i < transform->from->count; i++)
        before += is_rate_field(transform->from, i);
    for (size_t i = 0; i < transform->to->count; i++) {
        element_id element = transform->to->fields[i].element;
        int source = transform->sources[i];
        if (!is_rate_field(transform->to, i))
            continue;
        if (rate_changes(change) && rate_role(transform->to, element) == RATE_NONE)
            return RATE_FIELDS_PARTIAL; /* no step can change the range of a hash */
        if (change.fixed || source < 0 || transform->from->fields[source].element != element)
            return RATE_FIELDS_SET;
        kept++;
    }
    return kept == before ? RATE_FIELDS_COPIED : RATE_FIELDS_PARTIAL;
}

/* Works out the exporter as the route's outputs will see it. */
static void find_origin(struct route_plan *route_plan, const struct domain_context *context)
{
    size_t step_count = route_plan->route_state->route->step_count;
    struct exporter_domain exporter = context->exporter, *shown = &route_plan->shown_origin;
    route_plan->origin =
        (struct origin){exporter.address, exporter.address, exporter.domain, exporter.domain};
    route_state_anonymize_origin(route_plan->route_state, step_count, &route_plan->origin.shown_address,
                                 &route_plan->origin.shown_domain);
    /* If the route removes the fields that name an origin, weir's own records must not show that origin. */
    const struct route *route = route_plan->route_state->route;
    bool is_ipv4 = context->origin.address.len == 4;
    bool is_removed =
        route_removes_from_options(route, is_ipv4 ? IE_exporterIPv4Address : IE_exporterIPv6Address) ||
        route_removes_from_options(route,
                                   is_ipv4 ? IE_originalExporterIPv4Address : IE_originalExporterIPv6Address);
    *shown = is_removed ? exporter : context->origin;
    route_state_anonymize_origin(route_plan->route_state, step_count, &shown->address, &shown->domain);
}

bool route_plan_compile(struct route_plan *route_plan, struct in_template *in_template, enum plan_use use)
{
    if (route_plan->compiled)
        return true;
    const struct route *route = route_plan->route_state->route;
    const struct in_domain *domain = in_template->domain;
    /* Lists hold their records as the exporter wrote them. */
    struct layout *layout = use == PLAN_IN_LIST ? in_template->layout : in_template_converted(in_template);
    const struct named_exporter *named = domain->context.named;
    uint32_t override_rate = named ? (uint32_t)named->override_rate : 0;
    if (!route_plan->outputs)
        route_plan->outputs = calloc(route->to.count, sizeof *route_plan->outputs);
    if (!layout || !route_plan->outputs ||
        !plan_compile(&route_plan->plan, route_plan->route_state, layout, use, &domain->types, override_rate))
        return false;
    route_plan->in_list = use == PLAN_IN_LIST;
    find_origin(route_plan, &domain->context);

    const struct transform *transform = route_plan->plan.transform;
    for (size_t i = 0; transform && i < transform->to->count; i++) {
        const struct field *field = &transform->to->fields[i];
        bool is_id = field->element == IE_templateId || field->element == IE_observationDomainId;
        route_plan->has_references |= is_id && transform->sources[i] >= 0;
        route_plan->may_hide_ids |= field->type == TYPE_unknown && field->length == VARIABLE_LENGTH;
    }
    struct rate_change change = route_plan->route_state->rate;
    change.fixed = change.fixed ? change.fixed : override_rate;
    route_plan->rate_fields = rate_fields_of(transform, change);
    route_plan->has_rate_statements =
        transform && !route_plan->in_list && layout_has_rate_statements(transform->to);
    return route_plan->compiled = true;
}

void route_plan_release_output(struct route_plan_output *plan_output)
{
    out_template_release(plan_output->out_template);
    out_template_release(plan_output->anonymization_template);
    transform_free(plan_output->stamps);
    plan_output->out_template = plan_output->anonymization_template = NULL;
    plan_output->stamps = NULL;
}

void route_plan_free(struct route_plan *route_plan)
{
    for (size_t slot = 0; route_plan->outputs && slot < route_plan->route_state->route->to.count; slot++)
        route_plan_release_output(&route_plan->outputs[slot]);
    free(route_plan->outputs);
    plan_free(&route_plan->plan);
}
