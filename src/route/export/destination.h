/* Puts finished records into the queue of a destination's output. struct destination is in router.h. */
#pragma once

#include "weir/policy/plan.h"
#include "weir/route/router.h"

/* Returns the configuration of the destination's output. */
const struct output_config *destination_output(const struct destination *destination);

/* Queues `count` whole records, after applying the destination's stamps. During a reload, it leaves out the
 * options records that the output has already sent. */
void destination_push(const struct destination *destination, struct bytes records, size_t count);

/* Shows records that are already in the queue to the router's watcher. */
void destination_show(const struct destination *destination, struct bytes records);

/* Returns the destination for options records that weir itself writes beside the records of `about`. */
struct destination destination_for_own_options(const struct destination *about,
                                               struct out_template *out_template);

/* Makes the strings in the records valid UTF-8, in place, and counts the repairs for the route.
 * `in_lists` is the number of repairs that were already made inside lists. */
void destination_fix_utf8(const struct destination *destination, const struct plan *plan, uint8_t *records,
                          size_t size, size_t in_lists);
