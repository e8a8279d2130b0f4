/* A route at work in one thread: what its steps keep from record to record. */
#pragma once

#include "weir/policy/route.h"
#include "weir/wire/record/layout.h"

struct runner {
    const struct route *route;
    struct step_state {
        struct anonymizer *anonymizer;
        size_t to_skip; /* sampling by count */
    } * steps;
    bool samples;
    size_t aggregates_at;
    struct rate_change rate; /* of all steps */
};

void runner_init(struct runner *runner, const struct route *route, struct arena *arena);
void runner_free(struct runner *runner);

/* Whether its steps take charge of telling collectors the sampling rate. */
static inline bool runner_restates(const struct runner *runner)
{
    return runner->samples || runner->rate.fixed;
}

/* The flows among `mask` that the route's sample steps keep. */
uint64_t runner_sample(struct runner *runner, const struct batch *batch, uint64_t mask);

/* The exporter's address and domain ID, as the steps before `end` let them be seen. */
void runner_disguise(struct runner *runner, size_t end, struct ip_address *address, uint32_t *domain);
