/* The aggregate step at work. A route that aggregates has one aggregator for each of its outputs. */
#pragma once

#include "route/export/route_job.h"

/* Makes the aggregators of a route. It ends the process without memory, as the configuration does. */
void route_aggregator_add(struct router *router, size_t route);

/* Frees the aggregators of a route, with whatever they have not flushed. */
void route_aggregator_free(struct router *router, size_t route);

/* Applies the steps before the aggregate step to the flows in `mask`, and adds them to their aggregates. */
void pass_to_aggregator(const struct route_job *job, const struct batch *batch, uint64_t mask);
