/* Chooses the collectors that get records, and assigns each domain to one of them. Under failover that is one
 * collector, and under balance it is all healthy ones. */
#pragma once

#include "egress/output_state.h"

/* Returns whether the last selection chose the collector, and it has stayed up since. */
static inline bool collector_serves(const struct collector *collector)
{
    return collector->output->serving & collector_bit(collector);
}

/* Returns the mask of the collectors that should get records now. It may be 0. */
uint64_t selection_wanted(const struct output *output);

/* Returns whether selection_make should be called now. */
bool selection_is_due(const struct output *output);

/* Makes the wanted collectors serve, and assigns the domains and their queued runs to them. */
void selection_make(struct output *output);

/* Returns when a selection may become due without any other event, or MONO_NEVER. */
mono_ms selection_deadline(const struct output *output);

/* Returns the chosen collector that the domain belongs to. Before the first selection, that is slot 0. */
struct collector *selection_for(struct output *output, const struct out_domain *domain);
