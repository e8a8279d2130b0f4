/* The options records that weir writes itself, so that a collector knows what the steps did. */
#pragma once

#include "route/export/route_job.h"

/* Says how each field of the template in `about` was anonymised (RFC 6235 6.1). Returns the options template,
 * which the caller must release, or NULL if no field is anonymised or there is no room. */
struct out_template *generate_anonymization_options(struct destination about, const struct plan *plan);

/* Says which fields of an aggregate are its keys (RFC 7119 10.2). Returns the options template, which the
 * caller must release, or NULL without room or if the profile sends no options. */
struct out_template *generate_flow_keys_options(struct destination about, uint64_t keys);
