/* Paces the messages for a collector, passes them to its link, and settles the records in flight. */
#include "egress/collector/sender.h"

#include "egress/collector/selection.h"
#include "egress/format/compose.h"
#include "egress/ids/domains.h"
#include "egress/ids/options_cache.h"
#include "egress/ids/templates.h"
#include "egress/losses.h"
#include "egress/output_state.h"

enum {
    BATCH_BYTES = 256 << 10,
    BATCHES_PER_CALL = 8, /* then the listeners get their turn */
    ACKNOWLEDGEMENT_POLL_MS = 10,

    /* UDP has no flow control, and a backlog sent at full speed would overrun the collector's socket. A
     * backlog therefore drains at twice the rate of arrival, plus this rate. */
    DRAIN_BYTES_PER_MS = 3200,
    CREDIT_MAX = 48 << 10,
    CREDIT_WAIT_MS = 5,
};

/* Returns how many waiting bytes are sent without waiting for the flush timer. Datagrams go in smaller
 * bursts. */
static size_t flush_threshold(const struct collector *collector)
{
    return size_min(collector->settings.reliable ? 96 << 10 : 24 << 10, collector->output->queue.limit / 16);
}

static size_t waiting_for(const struct collector *collector)
{
    return collector->output->queue.readers[collector->index].waiting;
}

bool sender_has_backlog(const struct collector *collector)
{
    return waiting_for(collector) >= flush_threshold(collector) * 5 / 2;
}

static bool is_uncached_options(const struct in_flight_records *in_flight)
{
    return layout_kind(in_flight->run->out_template->layout) == KIND_OPTIONS && !in_flight->cached;
}

void sender_reset(struct collector *collector)
{
    const struct in_flight_records *in_flight = (const struct in_flight_records *)collector->in_flight.data;
    for (size_t i = collector->first_in_flight; i < collector->in_flight.len / sizeof *in_flight; i++)
        in_flight[i].run->out_template->in_flight -= is_uncached_options(&in_flight[i]);
    encoder_free(&collector->encoder);
    buffer_free(&collector->in_flight);
    collector->first_in_flight = 0;
    collector->written = collector->acknowledged = 0;
    collector->blocked = collector->reported_full = false;
    collector->epoch++;
}

void sender_activate(struct collector *collector)
{
    LIST_EACH (domain, &collector->refresh_order, struct out_domain, refresh_node)
        domain->refresh_due = 0;
    collector->credit = CREDIT_MAX;
}

void sender_update(struct collector *collector)
{
    const struct output *output = collector->output;
    mono_ms latest = collector_gets_refreshes(collector)
                         ? output->now.mono + output->settings->refresh_interval
                         : MONO_NEVER;
    LIST_EACH (domain, &collector->refresh_order, struct out_domain, refresh_node)
        domain->refresh_due = mono_min(domain->refresh_due, latest);
}

/* The items of one run follow each other, so the records of each begin where those of the item before end. */
void sender_cache_moved_options(struct collector *collector)
{
    struct in_flight_records *in_flight = (struct in_flight_records *)collector->in_flight.data;
    for (size_t i = collector->first_in_flight, offset = 0; i < collector->in_flight.len / sizeof *in_flight;
         i++) {
        struct run *run = in_flight[i].run;
        offset = i > collector->first_in_flight && in_flight[i - 1].run == run
                     ? offset + in_flight[i - 1].size
                     : 0;
        if (!is_uncached_options(&in_flight[i]) || run->out_template->domain->collector == collector)
            continue;
        cache_put(run->out_template, (struct bytes){run_records(run).data + offset, in_flight[i].size},
                  run->serial, CACHE_SENT);
        run->out_template->in_flight--;
        in_flight[i].cached = true;
    }
}

/* Counts the records as sent or dropped, and lets the queue free them. Records that a replay repeats were
 * counted the first time. */
static void settle_records(struct collector *collector, const struct in_flight_records *in_flight,
                           bool abandoned)
{
    struct output *output = collector->output;
    struct run *run = in_flight->run;
    struct out_template *out_template = run->out_template;
    struct bytes records = {run_records(run).data, in_flight->size};
    enum record_kind kind = layout_kind(out_template->layout);
    size_t fresh = run_fresh(run, in_flight->count);
    bool lost = in_flight->unsent || abandoned;
    if (lost) {
        output_drop_queued(out_template,
                           records_skip(out_template->layout, records, in_flight->count - fresh), fresh,
                           in_flight->unsent ? in_flight->drop_reason : DROP_ABANDONED);
    } else {
        output->counters.queued[kind] -= fresh;
        out_template->queued -= size_min(out_template->queued, fresh);
        output->counters.fields_removed += fresh * out_template->encoding.removed_fields;
        collector->counters.sent[kind] += fresh;
        if (is_uncached_options(in_flight))
            cache_put(out_template, records, run->serial, CACHE_SENT);
    }
    out_template->in_flight -= is_uncached_options(in_flight);
    queue_settle(&output->queue, run, in_flight->size, in_flight->count,
                 lost ? run->sent_at : output->now.mono);
}

static void note_progress(struct collector *collector, struct link_progress progress)
{
    collector->checked_at = collector->output->now.mono;
    collector->answering = progress.answering;
    if (progress.acknowledged > collector->acknowledged) {
        collector->acknowledged = progress.acknowledged;
        /* Abandoned messages do not show that the collector is alive. */
        collector->progress_at = progress.abandoned ? collector->progress_at : collector->checked_at;
        collector->reported_full = false;
    }
    const struct in_flight_records *in_flight = (const struct in_flight_records *)collector->in_flight.data;
    size_t count = collector->in_flight.len / sizeof *in_flight, at = collector->first_in_flight;
    for (; at < count && in_flight[at].end <= collector->acknowledged; at++)
        settle_records(collector, &in_flight[at], progress.abandoned);
    /* Settled items are cut off only when they are half of the buffer, so that the rest is seldom moved. */
    if (at >= count / 2) {
        buffer_cut(&collector->in_flight, 0, at * sizeof *in_flight);
        at = 0;
    }
    collector->first_in_flight = at;
}

void sender_settle(struct collector *collector)
{
    struct link *link = collector->settings.link;
    for (struct link_progress progress = {.more = true}; progress.more;)
        note_progress(collector, progress = link->ops->progress(link));
}

void sender_renew(struct collector *collector)
{
    struct output *output = collector->output;
    sender_settle(collector);
    uint64_t written = collector->written;
    sender_reset(collector);
    collector->written = collector->acknowledged = written;
    queue_rewind(&output->queue, collector->index, MONO_NEVER, false);
    output->needs_selection = true;
    if (collector_serves(collector))
        sender_activate(collector);
}

static void write_composed(struct collector *collector)
{
    struct link *link = collector->settings.link;
    if (encoder_failed(&collector->encoder) || collector->in_flight.failed) {
        link->broken = true;
        problem_set(&link->why, "out of memory");
        return;
    }
    struct message_run messages = encoder_messages(&collector->encoder);
    if (!messages.count || collector->blocked)
        return;
    size_t before = collector->encoder.bytes.len, taken = link->ops->send(link, messages);
    encoder_consume(&collector->encoder, taken);
    collector->written += before - collector->encoder.bytes.len;
    collector->blocked = taken < messages.count;
}

/* Returns when the next refresh or the next records are due. */
static mono_ms next_work(const struct collector *collector)
{
    const struct output *output = collector->output;
    const struct out_domain *next =
        LIST_FIRST_ITEM(&collector->refresh_order, struct out_domain, refresh_node);
    mono_ms due = next ? next->refresh_due : MONO_NEVER;
    if (due)
        due = mono_max(due, collector->refresh_not_before);
    if (queue_may_send(&output->queue, collector->index))
        due = mono_min(due, output->hurried || waiting_for(collector) >= flush_threshold(collector)
                                ? 0
                                : collector->flush_due);
    if (!collector->settings.reliable && collector->credit <= 0)
        due = mono_max(due, collector->credited_at + CREDIT_WAIT_MS);
    return due;
}

/* Returns the bytes that the next batch may have. For an unreliable collector, it first adds the credit
 * earned since the last call. */
static size_t batch_budget(struct collector *collector)
{
    struct output *output = collector->output;
    if (collector->settings.reliable)
        return BATCH_BYTES;
    int64_t earned = collector->credit + (output->now.mono - collector->credited_at) * DRAIN_BYTES_PER_MS;
    collector->credit = mono_max(collector->credit, mono_min(earned, CREDIT_MAX));
    collector->credited_at = output->now.mono;
    return (size_t)mono_min(mono_max(collector->credit, 0), BATCH_BYTES);
}

static void compose_batch(struct collector *collector)
{
    struct output *output = collector->output;
    size_t allowed = batch_budget(collector), waiting = waiting_for(collector);
    /* If the first announcements leave some of the budget, they are all done, and so data may follow. */
    compose_announcements(collector, 0, allowed);
    size_t announced = collector->encoder.bytes.len;
    if (announced < allowed)
        compose_data(collector, allowed - announced);
    collector->credit -= (int64_t)(announced + waiting - waiting_for(collector));
    if (!waiting_for(collector))
        collector->credit = mono_min(collector->credit, CREDIT_MAX);

    size_t before = collector->encoder.bytes.len;
    if (announced < allowed && output->now.mono >= collector->refresh_not_before) {
        compose_announcements(collector, output->now.mono, before + CREDIT_MAX);
        collector->refresh_not_before =
            output->now.mono + (mono_ms)(collector->encoder.bytes.len - before) / DRAIN_BYTES_PER_MS;
    }
}

void sender_send(struct collector *collector, bool with_data)
{
    const struct link *link = collector->settings.link;
    mono_ms now = collector->output->now.mono;
    if (collector->acknowledged == collector->written && !collector->blocked)
        collector->progress_at = now;
    if (sender_is_waiting(collector)) {
        write_composed(collector);
        sender_settle(collector);
    }
    for (int i = 0; i < BATCHES_PER_CALL; i++) {
        if (!with_data || link->broken || collector->blocked || next_work(collector) > now)
            break;
        compose_batch(collector);
        write_composed(collector);
        sender_settle(collector);
    }
}

mono_ms sender_deadline(const struct collector *collector, bool with_data)
{
    mono_ms deadline = with_data && !collector->blocked ? next_work(collector) : MONO_NEVER;
    if (collector->encoder.bytes.len && !collector->blocked)
        return 0;
    if (sender_is_waiting(collector)) {
        /* The longer the collector has made no progress, the less often the link is asked. */
        mono_ms pause = mono_min((collector->checked_at - collector->progress_at) / 4, 100);
        deadline = mono_min(deadline, collector->checked_at + ACKNOWLEDGEMENT_POLL_MS + mono_max(pause, 0));
    }
    return deadline;
}
