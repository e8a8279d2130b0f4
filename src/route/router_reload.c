/* A new router takes the domains over from the one before, so that collectors keep the templates that have
 * not changed, and learn the options that have. */
#include "route/plan/template_routes.h"

static void inherit_route(struct router *router, size_t index, const struct router *former,
                          size_t former_index)
{
    struct route_state *route_state = &router->route_states[index];
    const struct route_state *before = &former->route_states[former_index];
    router->routes[index] = former->routes[former_index];
    for (size_t i = 0; i < size_min(route_state->route->step_count, before->route->step_count); i++)
        if (route_state->route->steps[i].sample.one_in == before->route->steps[i].sample.one_in)
            route_state->steps[i].to_skip = before->steps[i].to_skip;
}

void router_replace(struct router *router, struct router *former, const size_t *new_indices)
{
    router->new_indices = new_indices;
    for (size_t i = 0; i < router->config->route_count; i++)
        for (size_t j = 0; j < former->config->route_count; j++)
            if (strcmp(router->config->routes[i].name, former->config->routes[j].name) == 0)
                inherit_route(router, i, former, j);
}

/* The rate that such a template stated may no longer hold. */
static void unpin(const struct route_plan_output *worker_output)
{
    for (size_t i = 0; i < PINNED_MAX; i++) {
        if (worker_output->domain_map->pinned[i] == worker_output->out_template) {
            out_template_release(worker_output->out_template);
            worker_output->domain_map->pinned[i] = NULL;
        }
    }
}

/* Gives the template its form at the output under the route of this name, if that is still there. */
static void renew(const struct route_input *input, struct in_template *in_template, const char *route_name,
                  size_t output)
{
    struct template_routes *template_routes = template_routes_get(input, in_template);
    for (size_t i = 0; template_routes && i < template_routes->candidate_count; i++) {
        struct route_plan *route_plan = &template_routes->candidates[i].route_plan;
        const struct route *route = route_plan->route_state->route;
        bool aggregated = layout_kind(in_template->layout) == KIND_FLOW &&
                          route_plan->route_state->aggregates_at < route->step_count;
        for (size_t slot = 0; slot < route->to.count && !aggregated; slot++) {
            struct route_job job = route_job_of(input, in_template, route_plan, slot);
            if (route->to.items[slot] == output && strcmp(route->name, route_name) == 0 &&
                route_plan_compile(route_plan, in_template, PLAN_RECORDS) && route_plan->plan.transform)
                route_job_out_template(&job);
        }
    }
}

/* What the former binding has of the outputs stays alive until the new one has it too. */
static void rebind(const struct route_input *input, struct in_template *in_template)
{
    struct template_routes *former = in_template->user;
    in_template->user = NULL;
    for (size_t i = 0; i < former->candidate_count; i++) {
        const struct route_plan *route_plan = &former->candidates[i].route_plan;
        const struct route *route = route_plan->route_state->route;
        for (size_t slot = 0; route_plan->outputs && slot < route->to.count; slot++) {
            if (!route_plan->outputs[slot].out_template)
                continue;
            unpin(&route_plan->outputs[slot]);
            renew(input, in_template, route->name, input->router->new_indices[route->to.items[slot]]);
        }
    }
    template_routes_free(former);
}

/* An anonymised scope is another subject, so its record does not replace the one that showed the real value.
 */
static void forget_unanonymised(const struct template_routes *template_routes)
{
    for (size_t i = 0; i < template_routes->candidate_count; i++) {
        const struct route_plan *route_plan = &template_routes->candidates[i].route_plan;
        for (size_t slot = 0; route_plan->outputs && slot < route_plan->route_state->route->to.count; slot++)
            if (route_plan->outputs[slot].anonymization_template)
                out_template_forget_unconfirmed(route_plan->outputs[slot].out_template);
    }
}

static void free_unwanted_domain_maps(struct in_domain *domain)
{
    struct domain_map *first = domain->user;
    for (struct domain_map **at = &first, *domain_map; (domain_map = *at);) {
        if (domain_map->wanted) {
            at = &domain_map->next;
        } else {
            *at = domain_map->next;
            domain_map_free(domain_map);
        }
    }
    domain->user = first;
}

void router_take_over_domain(void *owner, struct in_domain *domain)
{
    const struct route_input *input = owner;
    struct router *router = input->router;
    for (struct domain_map *domain_map = domain->user; domain_map; domain_map = domain_map->next) {
        domain_map->output = router->new_indices[domain_map->output];
        domain_map->wanted = false;
        domain_map->hidden_generation = 0;
    }
    router->resending_options = true;
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++)
        LIST_EACH (in_template, &domain->templates[kind], struct in_template, node)
            if (in_template->user)
                rebind(input, in_template);
    in_domain_resend_options(domain);
    router->resending_options = false;
    LIST_EACH (in_template, &domain->templates[KIND_OPTIONS], struct in_template, node)
        if (in_template->user)
            forget_unanonymised(in_template->user);
    free_unwanted_domain_maps(domain);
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
