/* Writes records into the disk queue: first those that wait in the memory queue, and then each new one. */
#include "egress/ids/templates.h"
#include "egress/losses.h"
#include "egress/queue/spool_state.h"

#include <assert.h>

/* The writer's bytes go to the store when there are this many, or after this time. */
enum { BLOCK_SIZE = 256 << 10, FLUSH_MS = 200 };

/* Records for which there is no memory here leave a gap in the positions. They are counted when the reader
 * meets that gap. */
void spool_flush(struct spool *spool)
{
    struct spool_writer *writer = &spool->writer;
    spool_write_end(writer);
    size_t size = writer->encoder.bytes.len;
    bool ok = !encoder_failed(&writer->encoder) &&
              (!size || store_append(&spool->store, &writer->encoder.bytes, spool->flushed, writer->end,
                                     !spool->segment_size));
    encoder_free(&writer->encoder);
    spool->flushed = writer->end;
    spool->flush_at = MONO_NEVER;
    spool->saved.bytes_since += size;
    spool->segment_size += size;
    if (!ok || spool->segment_size >= spool->segment_limit) {
        spool->segment_size = 0;
        writer->epoch++;
    }
}

static void write_records(struct spool *spool, const struct out_template *out_template, struct bytes records)
{
    spool_write(&spool->writer, out_template, records);
    spool->flush_at = mono_min(spool->flush_at, spool_now(spool) + FLUSH_MS);
    size_t size = spool->writer.encoder.bytes.len;
    if (size >= BLOCK_SIZE || spool->segment_size + size >= spool->segment_limit)
        spool_flush(spool);
}

/* Returns whether each of the records fits in a message on disk. */
static bool all_fit(const struct out_template *out_template, struct bytes records)
{
    if (spool_can_hold(out_template, records.len))
        return true;
    for (size_t length; records.len; records = bytes_skip(records, length))
        if (!spool_can_hold(out_template, length = record_length(out_template->layout, records)))
            return false;
    return true;
}

int64_t spool_spare_memory(const struct spool *spool)
{
    const struct queue *queue = &spool->output->queue;
    return (int64_t)(queue->limit + SPARE_MEMORY) - (int64_t)(queue->memory + spool->store.unwritten);
}

void spool_commit_pushed(struct spool *spool)
{
    struct out_template *out_template = spool->pushed.out_template;
    struct bytes records = buffer_bytes(&spool->pushed.records);
    if (!out_template)
        return;
    spool->pushed.out_template = NULL;
    /* Records that are retained for a replay give way to new ones. */
    while (spool_spare_memory(spool) < 0 && queue_forget(&spool->output->queue, MONO_NEVER))
        continue;

    /* Later flows depend on options, so options records get a little more room. */
    if (!spool->output->settings->backpressure &&
        spool_spare_memory(spool) <
            (layout_kind(out_template->layout) == KIND_FLOW ? 0 : -(int64_t)SEGMENT_MAX)) {
        output_drop_queued(out_template, records, spool->pushed.count, DROP_DISK_BEHIND);
    } else if (all_fit(out_template, records)) {
        write_records(spool, out_template, records);
    } else {
        for (struct bytes one; records.len; records = bytes_skip(records, one.len)) {
            one = (struct bytes){records.data, record_length(out_template->layout, records)};
            if (spool_can_hold(out_template, one.len))
                write_records(spool, out_template, one);
            else
                output_drop_queued(out_template, one, 1, DROP_TOO_LARGE);
        }
    }
}

uint8_t *spool_push(struct spool *spool, struct out_template *out_template, size_t size, size_t count)
{
    assert(spool->in_use);
    spool_commit_pushed(spool);
    buffer_clear(&spool->pushed.records);
    uint8_t *records = buffer_extend(&spool->pushed.records, size);
    spool->pushed.out_template = records ? out_template : NULL;
    spool->pushed.count = count;
    spool->credit += (int64_t)size;
    return records;
}

void spool_copy_from_memory(struct spool *spool)
{
    assert(!spool->in_use);
    struct queue *queue = &spool->output->queue;
    queue_end_run(queue);
    for (struct run *run = NULL; (run = queue_next(queue, run));) {
        struct bytes owed = records_skip(run->out_template->layout, run_records(run), run->repeats);
        if (run->spool_end || !owed.len || !all_fit(run->out_template, owed))
            continue;
        write_records(spool, run->out_template, owed);
        run->spool_end = spool->writer.end.of[layout_kind(run->out_template->layout)];
    }
    spool_flush(spool);
    spool->read = spool->flushed;
    store_skip_to_end(&spool->store);
    while (spool_spare_memory(spool) < SPARE_MEMORY / 2 && queue_forget(queue, MONO_NEVER))
        continue;
}

void spool_start_using(struct spool *spool, const char *why)
{
    struct output *output = spool->output;
    log_limited(&output->spool_log, spool_now(spool), LOG_LEVEL_INFO, output->settings->name,
                "queueing on disk, as %s", why);
    spool_copy_from_memory(spool);
    spool->in_use = true;
}

bool spool_takes(struct spool *spool, size_t size)
{
    const struct queue *queue = &spool->output->queue;
    if (!spool->in_use &&
        (queue->waiting >= queue->limit / 2 || (!queue_has_room(queue, size) && !queue->retained_count)))
        spool_start_using(spool, "records come faster than they leave");
    return spool->in_use;
}

void spool_write_memory_only(struct spool *spool)
{
    struct output *output = spool->output;
    for (struct run *run = NULL; (run = queue_next(&output->queue, run));) {
        enum record_kind kind = layout_kind(run->out_template->layout);
        struct bytes records = run_records(run),
                     owed = records_skip(run->out_template->layout, records, run->repeats);
        if (!all_fit(run->out_template, records))
            continue;
        if (kind == KIND_FLOW && run->repeats)
            write_records(spool, run->out_template, (struct bytes){records.data, records.len - owed.len});
        if (owed.len && !run->spool_end)
            write_records(spool, run->out_template, owed);
    }
}
