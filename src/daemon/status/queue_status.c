/* Merges what the workers report about one queue and its collectors. */
#include "daemon/status/queue_status.h"

#include <stdio.h>

enum { REMOVED_MAX = 16 };

/* Returns the collector with this URL, or NULL. Adds to `*removed` the removed collectors that come before
 * it. */
static struct collector_status *find_collector(const struct queue_status *queue, const char *url,
                                               size_t *removed)
{
    BUFFER_EACH (each, &queue->collectors, struct collector_status) {
        if (strcmp(each->url, url) == 0)
            return each;
        *removed += each->removed;
    }
    return NULL;
}

/* A worker without traffic may not know that a collector is down, so the worst state wins. */
bool queue_status_add_collector(struct queue_status *queue, const char *url, struct collector_report report,
                                bool removed)
{
    size_t removed_count = 0;
    struct collector_status *known = find_collector(queue, url, &removed_count);
    if (!known && removed && removed_count >= REMOVED_MAX)
        known = find_collector(queue, url = "others", &removed_count);
    if (!known) {
        if (!(known = buffer_extend(&queue->collectors, sizeof *known)))
            return false;
        *known = (struct collector_status){.removed = removed, .report = report};
        snprintf(known->url, sizeof known->url, "%s", url);
        known->report.active &= !removed;
        return true;
    }
    counters_add(&report.counters, &known->report.counters, sizeof report.counters);
    bool active = known->report.active || (report.active && !removed);
    if (!removed &&
        (report.health > known->report.health || (report.health == known->report.health && *report.why)))
        known->report = report;
    known->report.counters = report.counters;
    known->report.active = active;
    return true;
}

void queue_status_add_report(struct queue_status *queue, const struct output_report *report)
{
    struct output_report *sum = &queue->report;
    if (!sum->since || report->state > sum->state ||
        (report->state == sum->state && report->since > sum->since)) {
        sum->state = report->state;
        sum->since = report->since;
    }
    for (enum drop reason = 0; reason < DROP_COUNT; reason++)
        sum->dropped_at[reason] = mono_max(sum->dropped_at[reason], report->dropped_at[reason]);
    counters_add(&sum->used, &report->used, sizeof sum->used);
}

void queue_status_sent(const struct queue_status *queue, uint64_t sent[KIND_COUNT])
{
    sent[KIND_FLOW] = sent[KIND_OPTIONS] = 0;
    BUFFER_EACH (each, &queue->collectors, const struct collector_status)
        counters_add(sent, each->report.counters.sent, sizeof each->report.counters.sent);
}
