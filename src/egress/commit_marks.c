/* Tells a Kafka listener whether an output has room for more records, and which records it has made safe. */
#include "egress/ids/templates.h"
#include "egress/output_state.h"
#include "egress/queue/spool.h"

/* This much room is kept for one message of 64 KiB, after the route's steps and the headers of its runs have
 * made it larger. */
enum { MARGIN = 384 << 10 };

bool output_has_room(const struct output *output)
{
    const struct queue *queue = &output->queue;
    size_t live = queue->memory - size_min(queue->retained_count * queue->chunk_size, queue->memory);
    size_t limit = output->settings->queue_memory;
    if (!output_holds_records(output))
        return true;
    return output->spool ? spool_has_room(output->spool, live, MARGIN)
                         : live + size_max(limit / 4, MARGIN) <= limit;
}

struct output_mark output_mark(struct output *output, struct instant now)
{
    struct output_mark mark = {.run = output->queue.last_run_serial};
    output->now = now;
    queue_end_run(&output->queue);
    if (output->spool && spool_is_in_use(output->spool))
        spool_find_end(output->spool, mark.spooled);
    return mark;
}

bool output_has_secured(const struct output *output, struct output_mark mark)
{
    const uint64_t *lost = output->counters.dropped[DROP_SHUTDOWN];
    if (output->finished)
        return !lost[KIND_FLOW] && !lost[KIND_OPTIONS];
    for (enum record_kind kind = 0; output->spool && kind < KIND_COUNT; kind++)
        if (!spool_has_secured(output->spool, kind, mark.spooled[kind]))
            return false;
    for (const struct run *run = NULL; (run = queue_next(&output->queue, run)) && run->serial <= mark.run;)
        if (run_owed(run) &&
            !(run->spool_end &&
              spool_has_secured(output->spool, layout_kind(run->out_template->layout), run->spool_end)))
            return false;
    return true;
}

bool output_has_lost_since(const struct output *output, mono_ms since)
{
    return output->lost_at && output->lost_at >= since;
}
