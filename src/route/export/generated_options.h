/* The options records that weir writes itself, so that a collector knows what the steps did. */
#pragma once

#include "route/export/route_job.h"

/* Says how each field of the template in `about` was anonymised (RFC 6235 6.1). Returns the options template,
 * which the caller must release, or NULL if no field is anonymised or there is no room. */
struct out_template *generate_anonymization_options(struct destination about, const struct plan *plan);

/* Says which fields of an aggregate are its keys (RFC 7119 10.2). Returns the options template, which the
 * caller must release, or NULL without room. */
struct out_template *generate_flow_keys_options(struct destination about, uint64_t keys);

/* States the sampling rate of the first flow in `mask`, if the collector needs that. Returns all flows in
 * `mask` that have this rate. */
uint64_t generate_rate_options(const struct route_job *job, struct domain_map *domain_map,
                               const struct batch *batch, uint64_t mask);

/* Notes that the exporter's own options records in `mask` state a rate for the whole domain. */
void note_exporters_rate(const struct route_job *job, struct domain_map *domain_map,
                         const struct batch *batch, uint64_t mask);
