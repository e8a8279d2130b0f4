/* The counters that go by reason, as lists that the log, the status and the metrics all read. */
#pragma once

#include "daemon/status/status.h"

enum { REASONS_MAX = 24 };

struct reasons {
    size_t count;
    uint64_t total;
    struct reason {
        const char *label;
        uint64_t count;
    } items[REASONS_MAX];
};

typedef struct reasons listener_reasons_fn(const struct listener_counters *counters);
listener_reasons_fn reasons_rejected_messages, reasons_rejected_templates, reasons_undecoded, reasons_refused;

struct reasons reasons_dropped(const struct output_counters *counters, enum record_kind kind);

/* "TOTAL (LABEL N, ...)" without those that are 0; or just "0". */
void reasons_describe(struct reasons reasons, struct buffer *out);
