/* The entry points of an output: they accept records, and run the collectors and the disk queue. */
#include "weir/egress/output.h"

#include "egress/collector/collector_set.h"
#include "egress/collector/selection.h"
#include "egress/collector/sender.h"
#include "egress/format/compose.h"
#include "egress/format/format.h"
#include "egress/format/repeated_options.h"
#include "egress/ids/domains.h"
#include "egress/ids/options_cache.h"
#include "egress/ids/templates.h"
#include "egress/losses.h"
#include "egress/output_state.h"
#include "egress/queue/spool.h"
#include "egress/report.h"

#include <assert.h>
#include <stdlib.h>

/* A partly filled message is sent after this long. */
#define FLUSH_DELAY ((mono_ms)20)

struct output *output_new(const struct output_settings *settings, const struct collector_settings *collectors,
                          size_t count, struct registry *registry)
{
    struct output *output = calloc(1, sizeof *output);
    if (!output)
        return NULL;
    output->settings = settings;
    output->format = format_ops_of(settings->format);
    output->registry = registry;
    output->seed = random_seed();
    queue_init(&output->queue, settings->queue_memory);
    list_init(&output->domain_list);
    list_init(&output->unreported);
    list_init(&output->stale_repeated_options);
    list_init(&output->idle_domains);
    list_init(&output->unused_templates);
    list_init(&output->withdrawn_templates);
    if (collector_set_configure(output, collectors, count))
        return output;
    output_free(output);
    return NULL;
}

bool output_open_spool(struct output *output, const struct spool_settings *settings, struct instant now,
                       struct problem *problem)
{
    output->now = now;
    return spool_open(output, settings, problem);
}

void output_free(struct output *output)
{
    if (!output)
        return;
    output_finish(output, output->now);
    templates_free(output);
    domains_free(output);
    queue_free(&output->queue);
    buffer_free(&output->scratch);
    free(output);
}

const struct output_counters *output_counters(const struct output *output)
{
    return &output->counters;
}

bool output_holds_records(const struct output *output)
{
    return output->counters.queued[KIND_FLOW] || output->counters.queued[KIND_OPTIONS];
}

struct queue_bytes output_usage(const struct output *output)
{
    return (struct queue_bytes){output->queue.memory, output->spool ? spool_size(output->spool) : 0};
}

void output_allow(struct output *output, struct queue_bytes limits)
{
    output->queue.limit = limits.memory;
    if (output->spool)
        spool_allow(output->spool, limits.disk);
}

void output_refuse(struct output *output, struct out_domain *domain, enum record_kind kind, enum drop reason,
                   size_t count, mono_ms now)
{
    output->now.mono = now;
    output->counters.accepted[kind] += count;
    output_drop(output, domain, kind, reason, count);
}

/* Dropped options records go to the cache, because what they said still holds for the flows behind them. */
bool output_drop_oldest(struct output *output, enum drop reason)
{
    struct run *run = queue_oldest(&output->queue);
    if (!run)
        return false;
    queue_take(&output->queue, run->reader);
    struct out_template *out_template = run->out_template;
    if (layout_kind(out_template->layout) == KIND_OPTIONS)
        cache_put(out_template, run_records(run), run->serial, CACHE_DROPPED);
    output_drop_queued(out_template, records_skip(out_template->layout, run_records(run), run->repeats),
                       run_owed(run), reason);
    queue_settle(&output->queue, run, run_records(run).len, run->count, 0);
    return true;
}

/* A serving collector that is no longer wanted gets no new records, so that it can finish before a
 * failback. */
static bool gets_data(const struct collector *collector)
{
    return collector_serves(collector) && selection_wanted(collector->output) & collector_bit(collector);
}

static void send_due(struct collector *collector)
{
    sender_send(collector, gets_data(collector));
    collector_check_link(collector);
}

static mono_ms collectors_deadline(const struct output *output)
{
    mono_ms deadline = selection_deadline(output);
    for (const struct collector *each = output->collectors;
         each < output->collectors + output->collector_count; each++) {
        deadline = mono_min(deadline, collector_deadline(each));
        if (gets_data(each))
            deadline = mono_min(deadline, sender_deadline(each, true));
    }
    return deadline;
}

mono_ms output_deadline(const struct output *output)
{
    return mono_min(collectors_deadline(output), output->spool ? spool_deadline(output->spool) : MONO_NEVER);
}

/* Frees the acknowledged records that are too old for any collector's failure to replay. */
static void forget_replayable(struct output *output)
{
    mono_ms alive_at = output->now.mono;
    for (size_t i = 0; i < output->collector_count; i++)
        alive_at = mono_min(alive_at, sender_alive_at(&output->collectors[i]));
    while (queue_forget(&output->queue, alive_at - output->settings->replay))
        continue;
}

void output_run(struct output *output, struct instant now)
{
    output->now = now;
    if (output->spool)
        spool_run(output->spool);
    if (output->queue.retained_count)
        forget_replayable(output);
    if (collectors_deadline(output) > now.mono)
        return;
    for (size_t i = 0; i < output->collector_count; i++)
        collector_run(&output->collectors[i]);
    if (selection_is_due(output))
        selection_make(output);
    EACH_BIT (i, output->serving)
        send_due(&output->collectors[i]);
}

void output_link_event(struct output *output, struct link *link, enum link_event event, struct instant now)
{
    output->now = now;
    struct collector *collector = collector_set_find(output, link);
    if (collector)
        collector_event(collector, event);
}

void output_health(struct output *output, const struct link *link, const char *probe_error,
                   struct instant now)
{
    output->now = now;
    struct collector *collector = collector_set_find(output, link);
    assert(collector);
    collector_health(collector, probe_error);
}

/* Reports the losses of domains whose collector has no records waiting. Otherwise the report goes out with
 * the next records. */
static void report_losses(struct output *output)
{
    LIST_EACH (domain, &output->unreported, struct out_domain, loss_node)
        if (domain->refresh_due && collector_serves(domain->collector) && !domain->collector->blocked &&
            !output->queue.readers[domain->collector->index].waiting)
            compose_losses(domain);
}

void output_tick(struct output *output, struct instant now)
{
    output->now = now;
    templates_tick(output);
    domains_tick(output);
    repeated_options_tick(output);
    report_observe(output);
    report_losses(output);
}

uint8_t *output_enqueue(struct out_template *out_template, size_t size, size_t count)
{
    struct collector *collector = out_template->domain->collector;
    struct output *output = collector->output;
    while (!queue_has_room(&output->queue, size) && queue_forget(&output->queue, MONO_NEVER))
        log_limited(&output->replay_log, output->now.mono, LOG_LEVEL_WARN, output->settings->name,
                    "the queue has no room for all that a failure should replay (queue: memory, replay)");
    if (!output->queue.readers[collector->index].waiting)
        collector->flush_due = output->now.mono + FLUSH_DELAY;
    const struct run *open = output->queue.open_run;
    if (open && composed_size(open->out_template, open->size, open->count) > COMPOSED_RUN_MAX)
        queue_end_run(&output->queue);
    uint8_t *records = queue_push(&output->queue, out_template, collector->index, size, count);
    if (records && !output->queue.open_run->queued_at)
        output->queue.open_run->queued_at = output->now.mono;
    out_template->domain->record_mark = queue_mark(&output->queue);
    if (layout_kind(out_template->layout) == KIND_FLOW)
        out_template->domain->flow_mark = out_template->domain->record_mark;
    return records;
}

/* Makes room by dropping the oldest records, unless records kept for replay can go instead. */
static uint8_t *push_to_memory(struct out_template *out_template, size_t size, size_t count)
{
    struct output *output = out_template->domain->output;
    while (!queue_has_room(&output->queue, size) && !output->queue.retained_count &&
           !output->settings->backpressure && output_drop_oldest(output, DROP_QUEUE_FULL))
        continue;
    return output_enqueue(out_template, size, count);
}

uint8_t *output_push(struct out_template *out_template, size_t size, size_t count, struct instant now)
{
    struct output *output = out_template->domain->output;
    struct collector *collector = out_template->domain->collector;
    enum record_kind kind = layout_kind(out_template->layout);
    output->now = now;

    /* One read from a listener can bring more than a small queue holds, so a backlog is sent first. */
    if (collector_serves(collector) && !collector->blocked && sender_has_backlog(collector))
        send_due(collector);
    bool spooled = output->spool && spool_takes(output->spool, size);
    uint8_t *records = spooled ? spool_push(output->spool, out_template, size, count)
                               : push_to_memory(out_template, size, count);
    if (!records) {
        output_refuse(output, out_template->domain, kind, DROP_NO_ROOM, count, now.mono);
        return NULL;
    }
    output->counters.accepted[kind] += count;
    output->counters.queued[kind] += count;
    out_template->queued += count;
    /* A backlog for a UDP collector drains at twice the rate of arrival; see sender.c. */
    collector->credit += 2 * (int64_t)size;
    return records;
}

void output_hurry(struct output *output, struct instant now, mono_ms patience)
{
    output->now = now;
    output->hurried = true;
    for (size_t i = 0; i < output->collector_count; i++)
        if (output->collectors[i].state == COLLECTOR_DOWN && !output->serving)
            output->collectors[i].deadline = 0;
    if (output->spool)
        spool_hurry(output->spool, patience);
    report_losses(output);
}

void output_resume(struct output *output)
{
    output->hurried = false;
    if (output->spool)
        spool_hurry(output->spool, MONO_NEVER);
}

bool output_is_drained(const struct output *output)
{
    if (output->spool && spool_can_stop(output->spool))
        return true;
    EACH_BIT (i, output->serving)
        if (sender_is_waiting(&output->collectors[i]))
            return false;
    return !output_holds_records(output) && !output->queue.waiting;
}

void output_finish(struct output *output, struct instant now)
{
    output->now = now;
    if (output->finished)
        return;
    output->finished = true;
    for (size_t i = 0; i < output->collector_count; i++)
        collector_close(&output->collectors[i], true);
    uint64_t kept[KIND_COUNT] = {0};
    if (output->spool)
        spool_close(output->spool, kept);
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++) {
        output_drop(output, NULL, kind, DROP_SHUTDOWN, output->counters.queued[kind] - kept[kind]);
        output->counters.queued[kind] = kept[kind];
    }
}
