/* Takes records in, keeps the ledger, and chooses the collector. */
#include "weir/egress/state.h"

#include <stdlib.h>
#include <sys/random.h>

/* A partly filled message leaves after this long. */
#define FLUSH_DELAY ((mono_ms)20)

/* At start, a standby that connects first does not get the traffic for this long. */
#define HEAD_START SECONDS(2)

static const struct {
    const char *label, *text;
} drop_reasons[] = {
#define X(name, label, text) {label, text},
    DROP_REASONS(X)
#undef X
};

const char *drop_label(enum drop reason)
{
    return drop_reasons[reason].label;
}

struct output *output_new(const struct output_settings *settings, const struct collector_settings *collectors,
                          size_t count, struct registry *registry)
{
    struct output *output = calloc(1, sizeof *output + count * sizeof output->collectors[0]);
    if (!output)
        return NULL;
    output->settings = settings;
    output->registry = registry;
    if (getrandom(&output->seed, sizeof output->seed, GRND_NONBLOCK) < 0)
        output->seed = (uintptr_t)output;
    queue_init(&output->queue, settings->queue_memory);
    list_init(&output->refresh_order);
    list_init(&output->idle_domains);
    list_init(&output->unused_templates);
    list_init(&output->resting_templates);
    output->collector_count = count;
    for (size_t i = 0; i < count; i++)
        output->collectors[i] =
            (struct collector){.output = output, .index = i, .settings = collectors[i], .epoch = 1};
    return output;
}

void output_free(struct output *output)
{
    if (!output)
        return;
    output_finish(output, output->now);
    catalog_free(output);
    queue_free(&output->queue);
    free(output);
}

const struct output_counters *output_counters(const struct output *output)
{
    return &output->counters;
}

const struct collector_counters *output_collector_counters(const struct output *output, size_t index)
{
    return &output->collectors[index].counters;
}

void output_drop(struct output *output, struct out_domain *domain, enum record_kind kind, enum drop reason,
                 size_t count)
{
    output->counters.dropped[reason][kind] += count;
    if (domain)
        domain->unreported_drops += (uint32_t)count;
    log_limited(&output->drop_logs[reason], output->now.mono, LOG_LEVEL_WARN, output->settings->name,
                "dropped %zu %s records, %s", count, kind_name(kind), drop_reasons[reason].text);
}

void output_refuse(struct output *output, struct out_domain *domain, enum record_kind kind, enum drop reason,
                   size_t count, mono_ms now)
{
    output->now.mono = now;
    output->counters.accepted[kind] += count;
    output_drop(output, domain, kind, reason, count);
}

/* What a dropped options record said still holds for the flows behind it. */
static bool drop_oldest(struct output *output, enum drop reason)
{
    struct run *run = queue_take(&output->queue);
    if (!run)
        return false;
    struct out_template *format = run->format;
    enum record_kind kind = layout_kind(format->layout);
    if (kind == KIND_OPTIONS)
        cache_put(format, run_records(run), run->serial, CACHE_DROPPED);
    output->counters.queued[kind] -= run->count;
    output_drop(output, format->domain, kind, reason, run->count);
    queue_settle(&output->queue, run, run_records(run).len, run->count);
    return true;
}

static bool has_head_start(const struct collector *collector)
{
    return !collector->pause && !collector_is_up(collector) && !collector->output->ever_active &&
           collector->output->now.mono < collector->since + HEAD_START;
}

/* The collector that should have the traffic. */
static struct collector *preferred(const struct output *output)
{
    struct collector *collectors = (struct collector *)output->collectors, *active = output->active;
    if (active && output->settings->failback == MONO_NEVER)
        return active;
    struct collector *on_probation = NULL;
    for (struct collector *each = collectors; each < collectors + output->collector_count; each++) {
        if (each == active || each->state == COLLECTOR_READY)
            return each;
        if (has_head_start(each))
            return NULL;
        if (each->state == COLLECTOR_PROBATION && !on_probation)
            on_probation = each;
    }
    return on_probation;
}

/* Traffic leaves a healthy collector only once it has acknowledged everything, so nothing is doubled. */
static void choose(struct output *output)
{
    struct collector *next = preferred(output);
    if (!next || next == output->active || (output->active && sender_is_waiting(output->active)))
        return;
    if (output->collector_count > 1)
        log_limited(&output->switch_log, output->now.mono, LOG_LEVEL_INFO, output->settings->name,
                    "sending to %s%s", next->settings.name, output->active ? " again (failback)" : "");
    output->active = next;
    output->ever_active = true;
    sender_activate(next);
}

static void pump_active(struct output *output)
{
    struct collector *active = output->active;
    sender_pump(active, preferred(output) == active);
    collector_check_link(active);
}

mono_ms output_deadline(const struct output *output)
{
    mono_ms deadline = MONO_NEVER;
    for (size_t i = 0; i < output->collector_count; i++) {
        const struct collector *collector = &output->collectors[i];
        deadline = mono_min(deadline, collector_deadline(collector));
        if (has_head_start(collector))
            deadline = mono_min(deadline, collector->since + HEAD_START);
    }
    const struct collector *next = preferred(output), *active = output->active;
    if (next == active)
        return active ? mono_min(deadline, sender_deadline(active, true)) : deadline;
    return active && sender_is_waiting(active) ? deadline : 0;
}

void output_run(struct output *output, struct instant now)
{
    output->now = now;
    if (output_deadline(output) > now.mono)
        return;
    for (size_t i = 0; i < output->collector_count; i++)
        collector_run(&output->collectors[i]);
    choose(output);
    if (output->active)
        pump_active(output);
}

void output_link_event(struct output *output, struct link *link, enum link_event event, struct instant now)
{
    output->now = now;
    for (size_t i = 0; i < output->collector_count; i++)
        if (output->collectors[i].settings.link == link)
            collector_event(&output->collectors[i], event);
}

void output_tick(struct output *output, struct instant now)
{
    output->now = now;
    catalog_tick(output);
}

uint8_t *output_push(struct out_template *format, size_t size, size_t count, struct instant now)
{
    struct output *output = format->domain->output;
    enum record_kind kind = layout_kind(format->layout);
    output->now = now;
    /* One read from a listener can bring more than a small queue holds. */
    if (output->active && !output->active->blocked && sender_has_backlog(output->active))
        pump_active(output);
    while (!queue_has_room(&output->queue, size) && drop_oldest(output, DROP_QUEUE_FULL))
        continue;

    if (!output->queue.waiting)
        output->flush_due = now.mono + FLUSH_DELAY;
    uint8_t *records = queue_push(&output->queue, format, size, count);
    if (!records) {
        output_refuse(output, format->domain, kind, DROP_NO_ROOM, count, now.mono);
        return NULL;
    }
    output->counters.accepted[kind] += count;
    output->counters.queued[kind] += count;
    output->credit += 2 * (int64_t)size;
    return records;
}

void output_hurry(struct output *output, struct instant now)
{
    output->now = now;
    output->hurried = true;
    for (size_t i = 0; i < output->collector_count; i++)
        if (output->collectors[i].state == COLLECTOR_DOWN && !output->active)
            output->collectors[i].deadline = 0;
}

bool output_is_drained(const struct output *output)
{
    return !output->counters.queued[KIND_FLOW] && !output->counters.queued[KIND_OPTIONS];
}

void output_finish(struct output *output, struct instant now)
{
    output->now = now;
    for (size_t i = 0; i < output->collector_count; i++)
        collector_close(&output->collectors[i], true);
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++) {
        if (output->counters.queued[kind])
            output_drop(output, NULL, kind, DROP_SHUTDOWN, output->counters.queued[kind]);
        output->counters.queued[kind] = 0;
    }
}
