/* Counts what a domain brings under the label of its exporter. */
#pragma once

#include "weir/ingest/ingest.h"

/* Returns the counters of the domain's exporter, or NULL if it has no label or nobody wants them. */
struct exporter_counters *exporter_counters_of(const struct in_domain *domain);

/* Notes that a message of the domain has been applied, and the clock skew that it has shown. */
void exporter_counters_note_message(const struct in_domain *domain);
