/* Makes sure that a collector works out each flow's sampling rate as the flow's context has it. This is the
 * only code that tells collectors a rate.
 *
 * The router remembers every statement about rates that it has queued in an outgoing domain. Before it queues
 * flows, it reads their rate from those statements, as a collector will. Usually the exporter's own options
 * records give the right rate, and weir adds nothing. Otherwise weir adds an options record. Where that
 * cannot help, it writes the rate into each flow. */
#pragma once

#include "route/export/route_job.h"

/* Returns whether the flows in `mask` can be queued as they are, without regard to their rates. */
bool stated_rates_suffice(const struct route_job *job, const struct batch *batch, uint64_t mask);

/* Chooses flows of `mask` that have one rate, and tells the collector that rate if it needs to be told.
 * Returns these flows, which must be queued next. It may give the job another outgoing template, or none
 * without room. */
uint64_t stated_rates_prepare(struct route_job *job, const struct batch *batch, uint64_t mask);

/* Returns whether the collector would take the aggregates in this domain for sampled flows. */
bool stated_rates_mislead_aggregates(struct out_domain *domain);

/* Remembers what the exporter's options records state, which have just been queued for the destination. With
 * `is_repeat`, they were left out because the collector has them already. */
void stated_rates_note(const struct destination *destination, struct bytes records, bool is_repeat);

/* Returns whether an options record must be sent again although it has not changed, because the collector has
 * heard another rate since. */
bool stated_rates_need_repeat(const struct destination *destination, struct bytes record);
