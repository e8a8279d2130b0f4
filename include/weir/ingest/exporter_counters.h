/* What has come from the exporters of one entry of the section `exporters`. The counts belong to the entry's
 * label, so they outlast sessions, listeners and reloads. */
#pragma once

#include "weir/wire/context/named_exporters.h"

/* A clock that is this far from ours is reported as wrong. */
#define CLOCK_SKEW_LARGE SECONDS(60)

/* It starts as all zeros. */
struct exporter_counters {
    uint64_t flows, unrouted_flows, lost_upstream;
    mono_ms last_seen; /* 0 for never */

    /* An entry can cover many routers. This is the one whose clock has lately been farthest from ours. */
    struct skew_sample {
        struct ip_address address;
        int64_t ms;
        mono_ms measured_at; /* 0 for never */
    } skew;
};

/* Adds an array of counters that is indexed like `from_table` to one that is indexed like `to_table`. It
 * leaves out the labels that `to_table` lacks. */
void exporter_counters_add(struct exporter_counters *to, const struct named_exporters *to_table,
                           const struct exporter_counters *from, const struct named_exporters *from_table);
