/* What a route's steps keep from record to record. Each worker has its own, so it needs no lock. */
#pragma once

#include "weir/policy/route.h"
#include "weir/wire/record/layout.h"

struct route_state {
    const struct route *route;
    void **step_states;      /* for each step, what its `new_state` returned, or NULL */
    bool selects;            /* some step lets only a part of the flows pass */
    bool uses_flow_rate;     /* some step needs route_state_use_flow_rate */
    size_t aggregates_at;    /* as route_aggregates_at gives it */
    struct rate_change rate; /* the effect of all steps */
};

/* Sets up the state, and ends the program if memory runs out. The route and the arena must outlive it. */
void route_state_init(struct route_state *route_state, const struct route *route, struct arena *arena);

/* Frees what the steps hold. Plans that were compiled with this state must not run afterwards. */
void route_state_free(struct route_state *route_state);

/* Lets each step continue from where it was in `former`, the state of the same route before a reload. */
void route_state_inherit(struct route_state *route_state, const struct route_state *former);

/* Returns whether weir, and not only the exporter, tells collectors the sampling rate on this route. */
static inline bool route_state_sets_rate(const struct route_state *route_state)
{
    return route_state->rate.announced;
}

/* Returns the flows among `mask` that all steps let pass. Call it once for each flow, because steps count.
 * Flows that go to different outputs need different `group` numbers, so that each output gets its share. */
uint64_t route_state_sample_group(struct route_state *route_state, const struct batch *batch, uint64_t mask,
                                  uint8_t group);

/* Does the same for flows that go to all outputs of the route, which are group 0. */
static inline uint64_t route_state_sample(struct route_state *route_state, const struct batch *batch,
                                          uint64_t mask)
{
    return route_state_sample_group(route_state, batch, mask, 0);
}

/* Tells the steps the sampling rate with which the flows arrived that a plan is about to rewrite. */
void route_state_use_flow_rate(struct route_state *route_state, double rate);

/* Changes the exporter's address and domain ID, in place, as the steps before the index `end` do. */
void route_state_anonymize_origin(struct route_state *route_state, size_t end, struct ip_address *address,
                                  uint32_t *domain);
