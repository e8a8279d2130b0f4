/* Measures how far an exporter's clock is from ours, and corrects its times under `clock: receive`. */
#pragma once

#include "weir/ingest/ingest.h"

/* Updates the skew of the domain's session with the export time of a message that has just arrived. Returns
 * the skew in milliseconds, or 0 if it cannot be measured. */
int64_t clock_measure_skew(struct in_domain *domain, const struct header *header);

/* Returns the milliseconds that must be added to the times in a message. */
static inline int64_t clock_shift(const struct in_domain *domain, const struct header *header)
{
    const struct named_exporter *named = domain->context.named;
    return named && named->clock == CLOCK_RECEIVE ? -header->skew_ms : 0;
}

/* Adds `shift_ms` to each absolute time in the whole `records`, in place, and also inside their lists. A time
 * of 0 means none, and stays. */
void clock_shift_records(const struct layout *layout, struct buffer *records, struct layout_source lists,
                         int64_t shift_ms);
