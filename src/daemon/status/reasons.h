/* Turns the counters that are kept by reason into lists of labels and counts, so that the log, the status and
 * the metrics all show the same reasons. */
#pragma once

#include "weir/daemon/status/listener_status.h"
#include "weir/egress/output.h"

enum { REASONS_MAX = 24 };

/* It lists every possible reason, also those whose count is 0. */
struct reasons {
    size_t count;
    uint64_t total;
    struct reason {
        const char *label;
        uint64_t count;
    } items[REASONS_MAX];
};

typedef struct reasons listener_reasons_fn(const struct listener_counters *counters);

/* Lists why messages were rejected. */
struct reasons reasons_rejected_messages(const struct listener_counters *counters);

/* Lists why templates were rejected. */
struct reasons reasons_rejected_templates(const struct listener_counters *counters);

/* Lists why data sets were never decoded. */
struct reasons reasons_undecoded(const struct listener_counters *counters);

/* Lists why peers were refused before they had a session. */
struct reasons reasons_refused(const struct listener_counters *counters);

/* Lists why an output dropped records of one kind. */
struct reasons reasons_dropped(const struct output_counters *counters, enum record_kind kind);

/* Appends "TOTAL (LABEL N, ...)" with the reasons whose count is not 0, or just "0" if there are none. */
void reasons_describe(struct reasons reasons, struct buffer *out);
