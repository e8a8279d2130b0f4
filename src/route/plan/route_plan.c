/* Compiles a route's steps for one incoming template, and notes what its records will need on their way. */
#include "route/plan/route_plan.h"

#include "weir/wire/record/sampling.h"

#include <stdlib.h>

bool route_plan_compile(struct route_plan *route_plan, struct in_template *in_template, enum plan_use use)
{
    if (route_plan->compiled)
        return true;
    const struct route *route = route_plan->route_state->route;
    const struct in_domain *domain = in_template->domain;
    /* Lists hold their records as the exporter wrote them. */
    struct layout *layout = use == PLAN_IN_LIST ? in_template->layout : in_template_converted(in_template);
    if (!route_plan->outputs)
        route_plan->outputs = calloc(route->to.count, sizeof *route_plan->outputs);
    if (!layout || !route_plan->outputs ||
        !plan_compile(&route_plan->plan, route_plan->route_state, layout, use, &domain->types))
        return false;
    route_plan->in_list = use == PLAN_IN_LIST;
    struct ip_address address = domain->session->peer.endpoint.address;
    route_plan->origin = (struct origin){address, address, domain->key.id, domain->key.id};
    route_state_anonymize_origin(route_plan->route_state, route->step_count,
                                 &route_plan->origin.shown_address, &route_plan->origin.shown_domain);

    const struct transform *transform = route_plan->plan.transform;
    for (size_t i = 0; transform && i < transform->to->count; i++) {
        const struct field *field = &transform->to->fields[i];
        bool is_id = field->element == IE_templateId || field->element == IE_observationDomainId;
        route_plan->has_references |= is_id && transform->sources[i] >= 0;
        route_plan->may_hide_ids |= field->type == TYPE_unknown && field->length == VARIABLE_LENGTH;
    }
    route_plan->states_bare_rate =
        transform && layout_kind(transform->to) == KIND_OPTIONS && layout_states_bare_rate(transform->to);
    return route_plan->compiled = true;
}

void route_plan_free(struct route_plan *route_plan)
{
    for (size_t slot = 0; route_plan->outputs && slot < route_plan->route_state->route->to.count; slot++) {
        out_template_release(route_plan->outputs[slot].out_template);
        out_template_release(route_plan->outputs[slot].anonymization_template);
    }
    free(route_plan->outputs);
    plan_free(&route_plan->plan);
}
