/* One queue's part of a status snapshot, and how the reports of several workers merge into it. An output has
 * one queue, except in mirror mode, where it has one for each collector. */
#pragma once

#include "weir/config/config.h"
#include "weir/egress/output.h"

struct collector_status {
    char url[sizeof((struct url *)0)->text];
    bool removed; /* a reload has removed it, and only its counts remain */
    struct collector_report report;
};

/* It starts as all zeros. Its owner frees `collectors`. */
struct queue_status {
    struct output_counters counters;
    struct output_report report;
    struct buffer collectors; /* struct collector_status; the configured ones come first */
};

/* Adds a collector's report. If the URL is there already, the counts are summed and the worse state is kept.
 * Returns false if memory runs out. */
bool queue_status_add_collector(struct queue_status *queue, const char *url, struct collector_report report,
                                bool removed);

/* Adds one worker's report on the queue. The bytes in use are summed, and the worst state is kept. */
void queue_status_add_report(struct queue_status *queue, const struct output_report *report);

/* Sets `sent` to the records that all collectors together have acknowledged, removed ones included. */
void queue_status_sent(const struct queue_status *queue, uint64_t sent[KIND_COUNT]);

/* Returns the queue's name: the collector's URL in mirror mode, and otherwise the output's name. */
static inline const char *queue_name(const struct output_config *output)
{
    return output_own_collector(output) ? output_own_collector(output) : output->named.name;
}
