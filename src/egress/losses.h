/* Counts dropped records. The operator sees them in the counters and the log, and the collector in a gap in
 * the sequence numbers and in an options record. */
#pragma once

#include "weir/egress/output.h"

/* The flows that a domain has dropped in its life. */
struct losses {
    uint64_t flows, packets, octets;
    uint64_t first_ms, last_ms; /* the times of the first and the last drop, since 1970 */
};

/* Counts accepted records as dropped. `domain` may be NULL. */
void output_drop(struct output *output, struct out_domain *domain, enum record_kind kind, enum drop reason,
                 size_t count);

/* Counts queued records as dropped, and adds their packets and octets to the domain's losses. */
void output_drop_queued(struct out_template *out_template, struct bytes records, size_t count,
                        enum drop reason);

enum { LOSS_RECORD_LEN = 44 };

/* Writes the options record with the domain's losses, of LOSS_RECORD_LEN bytes, and marks them as reported.
 * Returns its template, which the caller must not release, or NULL if there is no room for that. */
struct out_template *losses_describe(struct out_domain *domain, uint8_t *record);
