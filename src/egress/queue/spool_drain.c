/* Reads records from the disk queue back into the memory queue, and counts those that are lost to damage. */
#include "egress/format/compose.h"
#include "egress/ids/domains.h"
#include "egress/ids/templates.h"
#include "egress/losses.h"
#include "egress/queue/spool_state.h"

#include <assert.h>

/* Refilling pauses when this many bytes wait in memory, or a quarter of the memory queue if that is less. */
enum { READ_AHEAD = 1 << 20 };

/* Moves the read position to `next`, and counts the unsettled records before it as damaged. Their domain
 * is lost with them, so the gap shows in `domain`, which has the next intact message. It may be NULL. */
static void count_missing(struct spool *spool, struct spool_position next, struct out_domain *domain)
{
    next = spool_position_latest(next, spool->read);
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++) {
        uint64_t missing = spool_ranges_uncovered(&spool->found.settled[kind],
                                                  (struct spool_range){spool->read.of[kind], next.of[kind]});
        spool->output->counters.queued[kind] -= missing;
        output_drop(spool->output, domain, kind, DROP_DAMAGED, missing);
    }
    spool->read = next;
}

/* Queues the `wanted` records of a Data Set as a run of their own. `start` is the position of the set's
 * first record. */
static void enqueue_range(struct spool *spool, struct out_template *out_template, struct bytes set,
                          uint64_t start, struct spool_range wanted)
{
    struct queue *queue = &spool->output->queue;
    size_t count = wanted.end - wanted.start;
    struct bytes records = records_skip(out_template->layout, set, wanted.start - start);
    records.len -= records_skip(out_template->layout, records, count).len;
    queue_end_run(queue);
    uint8_t *to = output_enqueue(out_template, records.len, count);
    if (to) {
        memcpy(to, records.data, records.len);
        queue->open_run->spool_end = wanted.end;
    } else {
        output_drop_queued(out_template, records, count, DROP_NO_ROOM);
    }
    queue_end_run(queue);
    /* The template may have fallen out of use before this run was read, and must outlive the run. */
    out_template->queue_mark = queue_mark(queue);
    spool->credit -= (int64_t)records.len;
}

/* Queues the records of a message, in runs that are small enough to compose in one piece. It leaves out
 * records that were read already, or were settled before a restart. */
static void enqueue_message(struct spool *spool, const struct spool_message *message)
{
    struct output *output = spool->output;
    struct out_domain *domain = TABLE_FIND(&output->domains, &message->domain, struct out_domain, entry);
    struct spool_position at = message->start;
    struct bytes sets = message->sets;
    if (!spool_position_reaches(spool->flushed, at))
        return;
    count_missing(spool, at, domain);
    for (struct set set; domain && message->count && message_next_set(&sets, VERSION_IPFIX, &set);) {
        struct out_template *out_template = domain_template(domain, set.id);
        size_t count;
        if (!out_template || !records_count(out_template->layout, &set.body, &count))
            return;
        enum record_kind kind = layout_kind(out_template->layout);
        at.of[kind] += count;
        if (at.of[kind] <= spool->read.of[kind] || at.of[kind] > spool->flushed.of[kind])
            continue;
        size_t most = count * COMPOSED_RUN_MAX / composed_size(out_template, set.body.len, count) + 1;
        for (struct spool_range part; spool->read.of[kind] < at.of[kind]; spool->read.of[kind] = part.end) {
            part = spool_ranges_first_gap(&spool->found.settled[kind],
                                          (struct spool_range){spool->read.of[kind], at.of[kind]});
            if (part.start == part.end)
                continue;
            part.end = part.start + size_min(part.end - part.start, most);
            enqueue_range(spool, out_template, set.body, at.of[kind] - count, part);
        }
    }
}

enum store_result spool_read_one(struct spool *spool)
{
    struct spool_message message;
    enum store_result result = store_read(&spool->store, &message);
    /* The newest records may still be in the writer. */
    if (result == STORE_END && spool->writer.encoder.bytes.len) {
        spool_flush(spool);
        result = store_read(&spool->store, &message);
    }
    if (result == STORE_MESSAGE)
        enqueue_message(spool, &message);
    if (result == STORE_END)
        count_missing(spool, spool->flushed, NULL);
    spool->waits_for_disk = result == STORE_WAIT;
    return result;
}

bool spool_wants_more(const struct spool *spool)
{
    const struct output *output = spool->output;
    return spool->in_use && output->serving && !spool_is_stuck(spool) &&
           spool_now(spool) < spool->stop_refilling_at &&
           output->queue.waiting < size_min(output->queue.limit / 4, READ_AHEAD);
}

/* spool_push adds credit for each new record, so the backlog shrinks at the drain rate however fast new
 * records come. */
void spool_refill_queue(struct spool *spool)
{
    assert(spool->in_use);
    mono_ms elapsed = mono_min(spool_now(spool) - spool->credited_at, RECHECK_MS);
    spool->credit += (int64_t)(spool->drain_rate * (uint64_t)elapsed / 1000);
    spool->credited_at = spool_now(spool);
    enum store_result result = STORE_MESSAGE;
    while (result == STORE_MESSAGE && spool_wants_more(spool) && (!spool->drain_rate || spool->credit > 0))
        result = spool_read_one(spool);
    spool->credit = mono_min(spool->credit, spool_wants_more(spool) ? READ_AHEAD : 0);
    if (result != STORE_END)
        return;
    spool->in_use = false;
    log_limited(&spool->output->spool_log, spool_now(spool), LOG_LEVEL_INFO, spool->output->settings->name,
                "has caught up with its disk queue");
}
