/* A route job stands for records of one template, under one route, on their way to one output.
 * It lives on the stack for one batch. */
#pragma once

#include "route/plan/route_plan.h"
#include "route/router_state.h"
#include "weir/policy/match/matcher.h"

struct route_job {
    const struct route_input *input;
    struct in_template *in_template;
    struct route_plan *route_plan;
    const struct matcher *matcher; /* it has selected the flows; NULL if the records have not been matched */
    size_t slot;                   /* the output's place in the route's `to` */
    struct destination destination;
};

void route_job_init(struct route_job *job, const struct route_input *input, struct in_template *in_template,
                    struct route_plan *route_plan, size_t slot);

/* Finds or makes the job's outgoing domain. The plan must be compiled. Returns NULL without memory or room.
 */
struct domain_map *route_job_domain_map(const struct route_job *job);

/* Finds or makes the job's outgoing template, and completes job->destination with it. The plan must be
 * compiled and must leave some field. Returns NULL without memory or room. */
struct out_template *route_job_out_template(struct route_job *job);

/* Does the same again, after the output's `needs` have changed. */
struct out_template *route_job_renew_out_template(struct route_job *job);

/* For a step that multiplies counters, this counts and logs the flows that name a sampler whose rate is
 * unknown. */
void route_job_count_unscaled(const struct route_job *job, const struct batch *batch, uint64_t mask);

/* Counts records at the job's output as accepted and dropped. */
void route_job_refuse(const struct route_job *job, enum drop reason, size_t count);
