/* Puts finished records into an output's queue. */
#pragma once

#include "weir/policy/plan.h"
#include "weir/route/router.h"

/* Queues `count` records, and appends the exporter's address to each if the destination has a stamp.
 * During a reload it leaves out the options records that the collectors already have. */
void destination_push(const struct destination *destination, struct bytes records, size_t count);

/* Shows queued records to the router's watcher. Only a caller of output_push needs it. */
void destination_show(const struct destination *destination, struct bytes records);

/* Repairs the strings that the plan has just written, in place. It counts them together with the `in_lists`
 * strings that were repaired inside lists. */
void destination_fix_utf8(const struct destination *destination, const struct plan *plan, uint8_t *records,
                          size_t size, size_t in_lists);
