/* The slow way to an output, for records that need more than a copy into the queue. */
#pragma once

#include "route/export/route_job.h"

/* Rewrites the records in `mask` and queues them. Template IDs and domain IDs inside the records and their
 * lists become those of the output. */
void pass_with_references(const struct route_job *job, const struct batch *batch, uint64_t mask);
