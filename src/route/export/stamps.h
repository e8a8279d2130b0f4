/* Writes a flow's context into the record itself, where an output asks for that. This happens after the
 * steps, and separately for each output of a route. */
#pragma once

#include "route/plan/route_plan.h"
#include "weir/route/router.h"

/* Compiles the stamps for records of `layout`. It stores NULL if the records stay as they are. Returns false
 * without memory. The context of the transform is a struct stamp_values. */
MUST_USE bool stamps_compile(struct transform **stamps, struct layout *layout,
                             const struct output_config *output, struct stamp_needs needs);

/* Returns the index that an outgoing field had before the stamps, or -1 if they have added it. A profile can
 * move fields. `stamps` may be NULL. */
int stamps_source(const struct transform *stamps, size_t index);

/* Returns the index of the field that could make `other_family` true, or -1. */
int stamps_find_other_family(const struct layout *layout, const struct output_config *output,
                             uint16_t exporter_len);

/* Returns a rate as the whole number that samplingInterval can hold. */
static inline uint32_t whole_rate(double rate)
{
    return rate < UINT32_MAX ? (uint32_t)(rate + 0.5) : UINT32_MAX;
}
