/* Describes the state of an output and its collectors for the operator. */
#include "egress/report.h"

#include "egress/collector/collector_set.h"
#include "egress/collector/selection.h"
#include "egress/collector/sender.h"
#include "egress/output_state.h"
#include "egress/queue/spool.h"

#include <assert.h>
#include <stdio.h>

/* An output counts as dropping until it has delivered for this long, so that the state is steady between
 * bursts. */
#define OVERFLOW_HOLD_TIME SECONDS(2)

void report_observe(struct output *output)
{
    struct output_report *report = &output->report;
    mono_ms now = output->now.mono;
    bool delivering = false;
    EACH_BIT (i, output->serving)
        delivering |= now - sender_alive_at(&output->collectors[i]) < 2 * STUCK_AFTER;
    output->delivering_at = delivering ? now : output->delivering_at;
    mono_ms overflow_at =
        mono_max(report->dropped_at[DROP_QUEUE_FULL],
                 mono_max(report->dropped_at[DROP_DISK_FULL], report->dropped_at[DROP_DISK_BEHIND]));
    enum output_state state = overflow_at && overflow_at > output->delivering_at - OVERFLOW_HOLD_TIME
                                  ? OUTPUT_DROPPING
                              : delivering ? OUTPUT_DELIVERING
                                           : OUTPUT_QUEUEING;
    if (state != report->state || !report->since)
        report->since = now;
    report->state = state;
}

struct output_report output_report(struct output *output, struct instant now)
{
    output->now = now;
    report_observe(output);
    output->report.used = output_usage(output);
    return output->report;
}

struct collector_report output_collector_report(struct output *output, const struct link *link)
{
    const struct collector *collector = collector_set_find(output, link);
    assert(collector);
    struct collector_report report = {.active = collector_serves(collector),
                                      .since = collector->up_or_down_at ? collector->up_or_down_at
                                                                        : output->report.since,
                                      .counters = collector->counters};
    const char *why = collector->last_failure.text;
    if (collector->state == COLLECTOR_READY)
        report.health = HEALTH_READY;
    else if (collector->state == COLLECTOR_PROBATION)
        report.health = HEALTH_PROBATION;
    else
        report.health = *why ? HEALTH_DOWN : HEALTH_CONNECTING;
    if (collector_is_up(collector) && output->now.mono - sender_alive_at(collector) >= 2 * STUCK_AFTER)
        why = "it takes no bytes";
    else if (report.health == HEALTH_PROBATION)
        why = collector->blocked_others ? "it held up the others" : "it is back after a failure (failback)";
    snprintf(report.why, sizeof report.why, "%s", why);
    return report;
}
