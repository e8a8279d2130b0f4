/* After a reload, the new router takes each domain over from the former one. Collectors keep the templates
 * that have not changed, and get the options records that have changed. */
#include "route/router_reload.h"

#include "route/export/route_job.h"
#include "route/plan/template_routes.h"

/* Carries a route's counters over, and the state of its steps. */
static void inherit_route(struct router *router, size_t index, const struct router *former,
                          size_t former_index)
{
    router->routes[index] = former->routes[former_index];
    route_state_inherit(&router->route_states[index], &former->route_states[former_index]);
}

void router_replace(struct router *router, struct router *former, const size_t *new_indices)
{
    router->new_indices = new_indices;
    for (size_t i = 0; i < router->config->route_count; i++)
        for (size_t j = 0; j < former->config->route_count; j++)
            if (strcmp(router->config->routes[i].name, former->config->routes[j].name) == 0)
                inherit_route(router, i, former, j);
}

/* Acquires the outgoing template that the route of this name gives at the output, if the route is still
 * there. */
static void reacquire_out_template(const struct route_input *input, struct in_template *in_template,
                                   const char *route_name, size_t output)
{
    struct template_routes *template_routes = template_routes_get(input, in_template);
    for (size_t i = 0; template_routes && i < template_routes->candidate_count; i++) {
        struct route_plan *route_plan = &template_routes->candidates[i].route_plan;
        const struct route *route = route_plan->route_state->route;
        bool aggregated = layout_kind(in_template->layout) == KIND_FLOW &&
                          route_plan->route_state->aggregates_at < route->step_count;
        for (size_t slot = 0; slot < route->to.count && !aggregated; slot++) {
            struct route_job job;
            route_job_init(&job, input, in_template, route_plan, slot);
            if (route->to.items[slot] == output && strcmp(route->name, route_name) == 0 &&
                route_plan_compile(route_plan, in_template, PLAN_RECORDS) && route_plan->plan.transform)
                route_job_out_template(&job);
        }
    }
}

/* Plans a template again under the new routes. The former plans are freed last, so that an outgoing
 * template which both use is never withdrawn. */
static void replan_template(const struct route_input *input, struct in_template *in_template)
{
    struct template_routes *former = in_template->user;
    in_template->user = NULL;
    for (size_t i = 0; i < former->candidate_count; i++) {
        const struct route_plan *route_plan = &former->candidates[i].route_plan;
        const struct route *route = route_plan->route_state->route;
        for (size_t slot = 0; route_plan->outputs && slot < route->to.count; slot++) {
            if (!route_plan->outputs[slot].out_template)
                continue;
            /* The rate that this template stated may not hold under the new configuration. */
            domain_map_unpin(route_plan->outputs[slot].domain_map, route_plan->outputs[slot].out_template);
            reacquire_out_template(input, in_template, route->name,
                                   input->router->new_indices[route->to.items[slot]]);
        }
    }
    template_routes_free(former);
}

/* An options record with an anonymised scope is about another subject. It does not replace the record
 * that showed the real value, so the output must be told to stop repeating that one. */
static void forget_options_in_clear(const struct template_routes *template_routes)
{
    for (size_t i = 0; i < template_routes->candidate_count; i++) {
        const struct route_plan *route_plan = &template_routes->candidates[i].route_plan;
        for (size_t slot = 0; route_plan->outputs && slot < route_plan->route_state->route->to.count; slot++)
            if (route_plan->outputs[slot].anonymization_template)
                out_template_forget_unconfirmed(route_plan->outputs[slot].out_template);
    }
}

void router_take_over_domain(void *owner, struct in_domain *domain)
{
    const struct route_input *input = owner;
    struct router *router = input->router;
    for (struct domain_map *domain_map = domain->user; domain_map; domain_map = domain_map->next) {
        domain_map->output = router->new_indices[domain_map->output];
        domain_map->wanted = false;
        domain_map_mark_rates_stale(domain_map);
        domain_map->dataless_generation = 0;
    }
    router->resending_options = true;
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++)
        LIST_EACH (in_template, &domain->templates[kind], struct in_template, node)
            if (in_template->user)
                replan_template(input, in_template);
    in_domain_resend_options(domain);
    router->resending_options = false;
    LIST_EACH (in_template, &domain->templates[KIND_OPTIONS], struct in_template, node)
        if (in_template->user)
            forget_options_in_clear(in_template->user);
    domain_maps_free_unwanted(domain);
}

void router_list_outgoing(const struct router *router, const struct in_domain *domain, struct buffer *out)
{
    for (const struct domain_map *domain_map = domain->user; domain_map; domain_map = domain_map->next) {
        size_t output =
            list_linked(&domain->stale_node) ? router->new_indices[domain_map->output] : domain_map->output;
        if (output != NO_NEW_INDEX && !router->config->outputs[output].is_copy)
            buffer_put(out, &(struct outgoing){output, out_domain_id(domain_map->domain)},
                       sizeof(struct outgoing));
    }
}
