/* A route at work in one thread: what its steps keep from record to record. */
#pragma once

#include "weir/policy/route.h"
#include "weir/wire/record/layout.h"

struct route_state {
    const struct route *route;
    struct step_state {
        struct anonymizer *anonymizer;
        size_t to_skip; /* sampling by count */
    } * steps;
    bool samples;
    size_t aggregates_at;
    struct rate_change rate; /* of all steps */
};

void route_state_init(struct route_state *route_state, const struct route *route, struct arena *arena);
void route_state_free(struct route_state *route_state);

/* Whether its steps take charge of telling collectors the sampling rate. */
static inline bool route_state_sets_rate(const struct route_state *route_state)
{
    return route_state->samples || route_state->rate.fixed;
}

/* The flows among `mask` that the route's sample steps keep. */
uint64_t route_state_sample(struct route_state *route_state, const struct batch *batch, uint64_t mask);

/* The exporter's address and domain ID, as the steps before `end` let them be seen. */
void route_state_anonymize_origin(struct route_state *route_state, size_t end, struct ip_address *address,
                                  uint32_t *domain);
