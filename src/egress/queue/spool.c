/* Opens and closes the disk queue, and decides when it comes into use, when a segment is removed and when
 * a checkpoint is saved. */
#include "egress/collector/sender.h"
#include "egress/ids/templates.h"
#include "egress/queue/spool_state.h"

#include <assert.h>
#include <inttypes.h>
#include <stdlib.h>

enum {
    RESCAN_MAX = 64 << 20, /* bytes after which a checkpoint is due, since a restart must scan them */
    CHECKPOINT_PAUSE_MS = 250,
    CHECKPOINT_BYTES_PER_MS = 4096, /* a large checkpoint makes the pause longer */
    PACE_MS = 10,                   /* the wait when the drain rate allows no more */
    IDLE_ROUNDS_MAX = 32,           /* more than the reads that one segment takes */
};

bool spool_is_in_use(const struct spool *spool)
{
    return spool->in_use;
}

/* Returns whether the run has records that count as queued and have a copy on disk. */
static bool is_on_disk(const struct run *run)
{
    return run->spool_end && run_owed(run);
}

/* Returns the position on disk of the run's first record that counts as queued. */
static uint64_t first_owed(const struct run *run)
{
    assert(run->spool_end);
    return run->spool_end - run_owed(run);
}

/* Moves the cursor to the oldest record of each kind that is not settled. */
static void move_cursor(struct spool *spool)
{
    spool->cursor = spool->read;
    for (struct run *run = NULL; (run = queue_next(&spool->output->queue, run));) {
        uint64_t *position = &spool->cursor.of[layout_kind(run->out_template->layout)];
        *position = is_on_disk(run) ? size_min(*position, first_owed(run)) : *position;
    }
}

/* Removes the segments that lie wholly before the cursor. If the newest goes too, the next segment needs
 * the templates again. */
static void remove_settled(struct spool *spool)
{
    struct store *store = &spool->store;
    for (struct segment *oldest; (oldest = store_oldest(store));) {
        const struct segment *next = store_next(store, oldest);
        if (!spool_position_reaches(spool->cursor, next ? next->start : spool->writer.end) ||
            !store_remove_oldest(store))
            return;
        if (!next) {
            spool->segment_size = 0;
            spool->writer.epoch++;
        }
    }
}

/* Returns whether the oldest segment must go, because the quota or the disk is full, or because a failing
 * disk lets segments fill the memory. The newest segment is never dropped, and an output with backpressure
 * drops none. */
static bool must_drop_segment(const struct spool *spool)
{
    const struct store *store = &spool->store;
    const struct segment *oldest = store_oldest(store);
    if (!oldest || !store_next(store, oldest) || spool->output->settings->backpressure)
        return false;
    bool only_in_memory = store->failing && !oldest->written;
    return store->size > store->quota ||
           (only_in_memory ? spool_spare_memory(spool) < 2 * SEGMENT_MAX : store->disk_full);
}

/* Drops the oldest segment. Its records pass through the memory queue like all dropped records, so that
 * their domains show the gap and their options are remembered. Records in flight stay, but only in memory.
 * Returns false if it must wait for the disk. */
static bool drop_oldest_segment(struct spool *spool)
{
    struct output *output = spool->output;
    struct spool_position end = store_next(&spool->store, store_oldest(&spool->store))->start;
    for (;;) {
        const struct run *run = queue_oldest(&output->queue);
        if (run && (run->spool_end ? first_owed(run) < end.of[layout_kind(run->out_template->layout)]
                                   : spool->in_use))
            output_drop_oldest(output, DROP_DISK_FULL);
        else if (spool_position_reaches(spool->read, end))
            break;
        else if (spool_read_one(spool) == STORE_WAIT)
            return false;
    }
    for (struct run *run = NULL; (run = queue_next(&output->queue, run));)
        if (is_on_disk(run) && first_owed(run) < end.of[layout_kind(run->out_template->layout)])
            run->spool_end = 0;
    move_cursor(spool);
    return store_remove_oldest(&spool->store);
}

/* Lists the settled ranges beyond the cursor. They are the gaps between the runs in memory, and the unread
 * ranges that were settled before the restart. */
static void find_settled(const struct spool *spool, struct buffer settled[KIND_COUNT])
{
    struct spool_position at = spool->cursor;
    for (struct run *run = NULL; (run = queue_next(&spool->output->queue, run));) {
        enum record_kind kind = layout_kind(run->out_template->layout);
        if (!is_on_disk(run))
            continue;
        spool_ranges_add(&settled[kind], (struct spool_range){at.of[kind], first_owed(run)});
        at.of[kind] = run->spool_end;
    }
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++) {
        spool_ranges_add(&settled[kind], (struct spool_range){at.of[kind], spool->read.of[kind]});
        BUFFER_EACH (each, &spool->found.settled[kind], const struct spool_range)
            spool_ranges_add(&settled[kind],
                             (struct spool_range){size_max(each->start, spool->read.of[kind]), each->end});
    }
}

static void save_checkpoint(struct spool *spool)
{
    struct checkpoint checkpoint = {.cursor = spool->cursor, .written = spool->store.written};
    find_settled(spool, checkpoint.settled);
    size_t size = store_save_checkpoint(&spool->store, &checkpoint);
    checkpoint_free(&checkpoint);
    spool->saved.read = spool->read;
    spool->saved.cursor = spool->cursor;
    spool->saved.changes = spool->output->changes;
    spool->saved.bytes_since = 0;
    spool->saved.not_before =
        spool_now(spool) + CHECKPOINT_PAUSE_MS + (mono_ms)size / CHECKPOINT_BYTES_PER_MS;
}

/* Removes the settled segments, and saves a checkpoint if the last one is out of date. */
static void recheck(struct spool *spool)
{
    spool->recheck_at = spool_now(spool) + RECHECK_MS;
    move_cursor(spool);
    remove_settled(spool);
    bool stale = !spool_position_reaches(spool->saved.cursor, spool->cursor) ||
                 !spool_position_reaches(spool->saved.read, spool->read) ||
                 spool->saved.changes != spool->output->changes || spool->saved.bytes_since > RESCAN_MAX;
    if (stale && store_oldest(&spool->store) && !spool->store.saving &&
        spool_now(spool) >= spool->saved.not_before)
        save_checkpoint(spool);
}

/* Returns whether a record has waited too long with no copy on disk. This happens when one collector is
 * slow while others still take records. */
static bool is_overdue(struct spool *spool)
{
    if (spool_now(spool) < spool->overdue_at)
        return false;
    const struct run *run = NULL;
    while ((run = queue_next(&spool->output->queue, run)) && (run->spool_end || !run_owed(run)))
        continue;
    mono_ms due = (run ? run->queued_at : spool_now(spool)) + STUCK_AFTER;
    spool->overdue_at = mono_max(due, spool_now(spool) + RECHECK_MS);
    return spool_now(spool) >= due;
}

void spool_run(struct spool *spool)
{
    struct output *output = spool->output;
    EACH_BIT (i, output->serving)
        spool->alive_at = mono_max(spool->alive_at, sender_alive_at(&output->collectors[i]));
    spool_commit_pushed(spool);
    if (!spool->in_use && spool_is_stuck(spool) && output_holds_records(output))
        spool_start_using(spool, output->serving ? "its collector takes no bytes" : "no collector is up");
    else if (!spool->in_use && is_overdue(spool))
        spool_start_using(spool, "records wait too long for a collector");
    if (spool->in_use)
        spool_refill_queue(spool);
    if (spool_now(spool) >= spool->flush_at)
        spool_flush(spool);
    if (!store_oldest(&spool->store))
        return;
    if (spool_now(spool) >= spool->recheck_at)
        recheck(spool);
    while (must_drop_segment(spool) && drop_oldest_segment(spool))
        continue;
    store_run(&spool->store);
}

mono_ms spool_deadline(const struct spool *spool)
{
    mono_ms deadline = mono_min(spool->flush_at, store_deadline(&spool->store));
    if (spool->pushed.out_template)
        return 0;
    if (spool_wants_more(spool) && !spool->waits_for_disk)
        deadline =
            mono_min(deadline, !spool->drain_rate || spool->credit > 0 ? 0 : spool->credited_at + PACE_MS);
    if (store_oldest(&spool->store))
        deadline = mono_min(deadline, spool->recheck_at);
    return !spool->in_use && output_holds_records(spool->output)
               ? mono_min(deadline, mono_min(spool->alive_at + STUCK_AFTER, spool->overdue_at))
               : deadline;
}

void spool_hurry(struct spool *spool, mono_ms patience)
{
    spool->stop_refilling_at = spool_now(spool) + patience / 2;
}

bool spool_can_stop(const struct spool *spool)
{
    const struct output *output = spool->output;
    return output->serving ? spool_now(spool) >= spool->stop_refilling_at && !queue_next(&output->queue, NULL)
                           : spool_is_stuck(spool);
}

uint64_t spool_mark(const struct spool *spool)
{
    return spool_position_total(spool->writer.end) + (spool->pushed.out_template ? spool->pushed.count : 0);
}

bool spool_has_passed(const struct spool *spool, uint64_t mark)
{
    const struct segment *oldest = store_oldest(&spool->store);
    return spool_position_total(oldest ? oldest->start : spool->cursor) >= mark;
}

void spool_find_end(struct spool *spool, uint64_t positions[KIND_COUNT])
{
    spool_commit_pushed(spool);
    memcpy(positions, spool->writer.end.of, sizeof spool->writer.end.of);
}

bool spool_has_secured(const struct spool *spool, enum record_kind kind, uint64_t position)
{
    return spool->cursor.of[kind] >= position ||
           (spool->store.synced.of[kind] >= position &&
            spool_position_reaches(spool->cursor, spool->store.sync_failed_to));
}

bool spool_has_room(const struct spool *spool, size_t live, size_t margin)
{
    const struct store *store = &spool->store;
    uint64_t size = store->size + (spool->in_use ? spool->writer.encoder.bytes.len : live);
    return size + size_max(store->quota / 4, margin) <= store->quota &&
           !(store->failing && store->unwritten) && spool_spare_memory(spool) > SPARE_MEMORY / 2;
}

void spool_update(struct spool *spool, const struct spool_settings *settings)
{
    spool->store.quota = settings->quota;
    spool->segment_limit = size_min(settings->quota / 16, SEGMENT_MAX);
    spool->drain_rate = settings->drain_rate;
}

void spool_allow(struct spool *spool, uint64_t quota)
{
    spool->store.quota = quota;
}

uint64_t spool_size(const struct spool *spool)
{
    return spool->store.size;
}

static void spool_free(struct spool *spool)
{
    spool->output->spool = NULL;
    store_close(&spool->store);
    checkpoint_free(&spool->found);
    encoder_free(&spool->writer.encoder);
    buffer_free(&spool->pushed.records);
    free(spool);
}

bool spool_open(struct output *output, const struct spool_settings *settings, struct problem *problem)
{
    assert(!output->spool);
    struct spool *spool = output->spool = malloc(sizeof *spool);
    if (!spool)
        out_of_memory();
    *spool = (struct spool){
        .output = output,
        .store = {.output = output,
                  .folder = settings->folder,
                  .quota = settings->quota,
                  .data_thread = disk_thread_new(settings->disk),
                  .sync_thread = disk_thread_new(settings->disk)},
        .writer.epoch = 1,
        .flush_at = MONO_NEVER,
        .alive_at = output->now.mono,
        .stop_refilling_at = MONO_NEVER,
    };
    spool_update(spool, settings);
    list_init(&spool->store.segments);
    if (!store_open(&spool->store, &spool->found, problem)) {
        spool_free(spool);
        return false;
    }
    spool->read = spool->cursor = spool->found.cursor;
    spool->store.synced = spool->writer.end = spool->flushed = spool->found.written;
    /* The restored templates must stay until the records on disk are gone. */
    LIST_EACH (out_template, &output->unused_templates, struct out_template, state_node)
        out_template->spool_mark = spool_mark(spool);
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++)
        output->counters.restored += output->counters.accepted[kind] = output->counters.queued[kind] =
            spool_ranges_uncovered(&spool->found.settled[kind],
                                   (struct spool_range){spool->cursor.of[kind], spool->flushed.of[kind]});
    spool->in_use = !spool_position_reaches(spool->read, spool->flushed);
    if (output->counters.restored)
        log_info("%s: %" PRIu64 " records wait in its disk queue", output->settings->name,
                 output->counters.restored);
    return true;
}

/* Blocks until all is written, or until writing makes no more progress. With `may_drop`, it drops old
 * segments to make room. */
static void write_out(struct spool *spool, bool may_drop)
{
    struct store *store = &spool->store;
    spool_flush(spool);
    for (int idle_rounds = 0; store->unwritten && idle_rounds < IDLE_ROUNDS_MAX; idle_rounds++) {
        size_t before = store->unwritten;
        if (may_drop && must_drop_segment(spool) && drop_oldest_segment(spool))
            idle_rounds = 0;
        store->write_at = 0;
        store_run(store);
        store_wait(store);
        idle_rounds = store->unwritten < before ? 0 : idle_rounds;
    }
    store_wait(store);
}

void spool_close(struct spool *spool, uint64_t kept[KIND_COUNT])
{
    struct store *store = &spool->store;
    spool_commit_pushed(spool);
    if (!spool->in_use)
        spool_copy_from_memory(spool);
    spool->in_use = true;
    move_cursor(spool);
    remove_settled(spool);
    write_out(spool, true);
    spool_write_memory_only(spool);
    write_out(spool, false);
    remove_settled(spool);
    if (store_oldest(store))
        save_checkpoint(spool);

    /* The files may hold more records than count as queued: replayed ones, and ones that were settled out
     * of order. They hold fewer if a write has failed. */
    struct spool_position written = spool_position_latest(store->written, spool->cursor);
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++)
        kept[kind] =
            size_min(written.of[kind] - spool->cursor.of[kind], spool->output->counters.queued[kind]);
    spool_free(spool);
}
