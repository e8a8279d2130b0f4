/* Keeps the state of each step of a route, and runs the operations of the steps that need no plan. */
#include "weir/policy/route_state.h"

#include <assert.h>

void route_state_init(struct route_state *route_state, const struct route *route, struct arena *arena)
{
    *route_state = (struct route_state){
        .route = route,
        .step_states = arena_alloc(arena, route->step_count, sizeof *route_state->step_states),
        .aggregates_at = route_aggregates_at(route),
        .rate = route_rate_change(route, route->step_count),
    };
    for (size_t i = 0; i < route->step_count; i++) {
        const struct step_ops *ops = route->steps[i].ops;
        assert(!ops->new_state == !ops->free_state);
        route_state->selects |= ops->select != NULL;
        route_state->uses_flow_rate |= ops->use_flow_rate != NULL;
        if (ops->new_state && !(route_state->step_states[i] = ops->new_state(route, i)))
            out_of_memory();
    }
}

void route_state_free(struct route_state *route_state)
{
    const struct route *route = route_state->route;
    for (size_t i = 0; i < route->step_count; i++)
        if (route->steps[i].ops->free_state)
            route->steps[i].ops->free_state(route_state->step_states[i]);
}

void route_state_inherit(struct route_state *route_state, const struct route_state *former)
{
    for (size_t i = 0; i < route_state->route->step_count; i++) {
        /* A route has at most one aggregate step, so that step is recognised wherever it has moved. */
        size_t at = i == route_state->aggregates_at ? former->aggregates_at : i;
        if (at >= former->route->step_count)
            continue;
        const struct step *step = &route_state->route->steps[i], *former_step = &former->route->steps[at];
        if (step->ops == former_step->ops && step->ops->inherit_state)
            step->ops->inherit_state(step, route_state->step_states[i], former_step, former->step_states[at]);
    }
}

uint64_t route_state_sample_group(struct route_state *route_state, const struct batch *batch, uint64_t mask,
                                  uint8_t group)
{
    for (size_t i = 0; route_state->selects && mask && i < route_state->route->step_count; i++) {
        const struct step *step = &route_state->route->steps[i];
        if (!step->ops->select)
            continue;
        uint64_t kept = step->ops->select(step, route_state->step_states[i], batch, mask, group);
        assert(!(kept & ~mask));
        mask = kept;
    }
    return mask;
}

void route_state_use_flow_rate(struct route_state *route_state, double rate)
{
    for (size_t i = 0; route_state->uses_flow_rate && i < route_state->route->step_count; i++)
        if (route_state->route->steps[i].ops->use_flow_rate)
            route_state->route->steps[i].ops->use_flow_rate(route_state->step_states[i], rate);
}

void route_state_anonymize_origin(struct route_state *route_state, size_t end, struct ip_address *address,
                                  uint32_t *domain)
{
    assert(end <= route_state->route->step_count);
    for (size_t i = 0; i < end; i++) {
        const struct step *step = &route_state->route->steps[i];
        if (step->ops->change_origin)
            step->ops->change_origin(step, route_state->step_states[i], address, domain);
    }
}
