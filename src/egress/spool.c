#include "weir/egress/spool.h"

#include "weir/egress/spool_store.h"

#include <inttypes.h>
#include <stdlib.h>

enum {
    BLOCK_SIZE = 256 << 10,
    SEGMENT_MAX = 4 << 20,
    READ_AHEAD = 1 << 20,
    SPARE_MEMORY = 16 << 20, /* for what waits to be written, beyond what the queue leaves free */
    RESCAN_MAX = 64 << 20,   /* what a restart must read beyond the checkpoint */
    FLUSH_MS = 200,
    REVIEW_MS = 100,
    CHECKPOINT_PAUSE_MS = 250,
    CHECKPOINT_BYTES_PER_MS = 4096,
    PACE_MS = 10,
    IDLE_ROUNDS_MAX = 32, /* more than the reads that one segment takes */
};

struct spool {
    struct output *output;
    struct store store;
    struct spool_writer writer;
    size_t segment_limit, segment_size; /* a size of 0 starts a new one */
    mono_ms flush_at;
    struct {
        struct out_template *format;
        struct buffer records;
        size_t count;
    } pushed; /* which the caller may still be filling in */

    /* Each follows the one before, and the last the writer's end. */
    struct tally_mark cursor, read, flushed;
    struct checkpoint found; /* at start */
    bool in_use;             /* new records go to disk */
    mono_ms alive_at, review_at, overdue_at, stop_feeding_at;

    uint64_t drain_rate;
    int64_t credit;
    mono_ms credited_at;
    bool starved; /* the reader waits for the disk */

    struct {
        struct tally_mark cursor, read;
        uint64_t changes;
        size_t bytes_since;
        mono_ms not_before;
    } saved;
};

static mono_ms now_of(const struct spool *spool)
{
    return spool->output->now.mono;
}

static bool is_stuck(const struct spool *spool)
{
    return now_of(spool) - spool->alive_at >= STUCK_AFTER;
}

static bool holds_records(const struct output *output)
{
    return output->counters.queued[KIND_FLOW] || output->counters.queued[KIND_OPTIONS];
}

/* Records that find no memory here leave a gap in the stream, and are counted when the reader meets it. */
static void flush(struct spool *spool)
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

static void write_records(struct spool *spool, const struct out_template *format, struct bytes records)
{
    spool_write(&spool->writer, format, records);
    spool->flush_at = mono_min(spool->flush_at, now_of(spool) + FLUSH_MS);
    size_t size = spool->writer.encoder.bytes.len;
    if (size >= BLOCK_SIZE || spool->segment_size + size >= spool->segment_limit)
        flush(spool);
}

static bool all_fit(const struct out_template *format, struct bytes records)
{
    if (spool_can_hold(format, records.len))
        return true;
    for (size_t length; records.len; records = bytes_skip(records, length))
        if (!spool_can_hold(format, length = record_length(format->layout, records)))
            return false;
    return true;
}

/* The memory that the queue and the unwritten part may still take. */
static int64_t spare_memory(const struct spool *spool)
{
    const struct queue *queue = &spool->output->queue;
    return (int64_t)(queue->limit + SPARE_MEMORY) - (int64_t)(queue->memory + spool->store.unwritten);
}

static void commit_pushed(struct spool *spool)
{
    struct out_template *format = spool->pushed.format;
    struct bytes records = buffer_bytes(&spool->pushed.records);
    if (!format)
        return;
    spool->pushed.format = NULL;
    while (spare_memory(spool) < 0 && queue_forget(&spool->output->queue, MONO_NEVER))
        continue;

    /* Later flows depend on options, so those have a little more room. */
    if (!spool->output->settings->patient &&
        spare_memory(spool) < (layout_kind(format->layout) == KIND_FLOW ? 0 : -(int64_t)SEGMENT_MAX)) {
        output_drop_queued(format, records, spool->pushed.count, DROP_DISK_BEHIND);
    } else if (all_fit(format, records)) {
        write_records(spool, format, records);
    } else {
        for (struct bytes one; records.len; records = bytes_skip(records, one.len)) {
            one = (struct bytes){records.data, record_length(format->layout, records)};
            if (spool_can_hold(format, one.len))
                write_records(spool, format, one);
            else
                output_drop_queued(format, one, 1, DROP_TOO_LARGE);
        }
    }
}

uint8_t *spool_push(struct spool *spool, struct out_template *format, size_t size, size_t count)
{
    commit_pushed(spool);
    buffer_clear(&spool->pushed.records);
    uint8_t *records = buffer_extend(&spool->pushed.records, size);
    spool->pushed.format = records ? format : NULL;
    spool->pushed.count = count;
    spool->credit += (int64_t)size;
    return records;
}

/* Copies the runs that are only in memory, where they also stay. The reader must be at the end, and remains
 * so. */
static void spill(struct spool *spool)
{
    struct queue *queue = &spool->output->queue;
    queue_end_run(queue);
    for (struct run *run = NULL; (run = queue_next(queue, run));) {
        struct bytes owed = records_skip(run->format->layout, run_records(run), run->repeats);
        if (run->spool_end || !owed.len || !all_fit(run->format, owed))
            continue;
        write_records(spool, run->format, owed);
        run->spool_end = spool->writer.end.of[layout_kind(run->format->layout)];
    }
    flush(spool);
    spool->read = spool->flushed;
    store_skip_to_end(&spool->store);
    while (spare_memory(spool) < SPARE_MEMORY / 2 && queue_forget(queue, MONO_NEVER))
        continue;
}

static void start_using(struct spool *spool, const char *why)
{
    struct output *output = spool->output;
    log_limited(&output->spool_log, now_of(spool), LOG_LEVEL_INFO, output->settings->name,
                "queueing on disk, as %s", why);
    spill(spool);
    spool->in_use = true;
}

bool spool_takes(struct spool *spool, size_t size)
{
    const struct queue *queue = &spool->output->queue;
    if (!spool->in_use &&
        (queue->waiting >= queue->limit / 2 || (!queue_has_room(queue, size) && !queue->retained_count)))
        start_using(spool, "records come faster than they leave");
    return spool->in_use;
}

bool spool_is_in_use(const struct spool *spool)
{
    return spool->in_use;
}

/* Whose they were is lost with them, so the gap shows in the domain that follows, if any. */
static void count_gap(struct spool *spool, struct tally_mark next, struct out_domain *domain)
{
    next = mark_latest(next, spool->read);
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++) {
        uint64_t missing = stretches_uncovered(&spool->found.settled[kind],
                                               (struct stretch){spool->read.of[kind], next.of[kind]});
        spool->output->counters.queued[kind] -= missing;
        output_drop(spool->output, domain, kind, DROP_DAMAGED, missing);
    }
    spool->read = next;
}

/* `set` holds the records from the place `start` on. */
static void enqueue_stretch(struct spool *spool, struct out_template *format, struct bytes set,
                            uint64_t start, struct stretch wanted)
{
    struct queue *queue = &spool->output->queue;
    size_t count = wanted.end - wanted.start;
    struct bytes records = records_skip(format->layout, set, wanted.start - start);
    records.len -= records_skip(format->layout, records, count).len;
    queue_end_run(queue);
    uint8_t *to = output_enqueue(format, records.len, count);
    if (to) {
        memcpy(to, records.data, records.len);
        queue->open_run->spool_end = wanted.end;
    } else {
        output_drop_queued(format, records, count, DROP_NO_ROOM);
    }
    queue_end_run(queue);
    format->queue_mark = queue_mark(queue); /* it may have fallen out of use before the run was read */
    spool->credit -= (int64_t)records.len;
}

/* After a restart, some records of a segment may have been settled already. */
static void enqueue_message(struct spool *spool, const struct spool_message *message)
{
    struct output *output = spool->output;
    struct out_domain *domain = TABLE_FIND(&output->domains, &message->domain, struct out_domain, entry);
    struct tally_mark at = message->start;
    struct bytes sets = message->sets;
    if (!mark_reaches(spool->flushed, at))
        return;
    count_gap(spool, at, domain);
    for (struct set set; domain && message->count && message_next_set(&sets, VERSION_IPFIX, &set);) {
        struct out_template *format = domain_template(domain, set.id);
        size_t count;
        if (!format || !records_count(format->layout, &set.body, &count))
            return;
        enum record_kind kind = layout_kind(format->layout);
        at.of[kind] += count;
        if (at.of[kind] <= spool->read.of[kind] || at.of[kind] > spool->flushed.of[kind])
            continue;
        for (struct stretch part; spool->read.of[kind] < at.of[kind]; spool->read.of[kind] = part.end) {
            part = stretches_first_gap(&spool->found.settled[kind],
                                       (struct stretch){spool->read.of[kind], at.of[kind]});
            if (part.start < part.end)
                enqueue_stretch(spool, format, set.body, at.of[kind] - count, part);
        }
    }
}

static enum store_result read_one(struct spool *spool)
{
    struct spool_message message;
    enum store_result result = store_read(&spool->store, &message);
    if (result == STORE_END && spool->writer.encoder.bytes.len) {
        flush(spool);
        result = store_read(&spool->store, &message);
    }
    if (result == STORE_MESSAGE)
        enqueue_message(spool, &message);
    if (result == STORE_END)
        count_gap(spool, spool->flushed, NULL);
    spool->starved = result == STORE_WAIT;
    return result;
}

static bool wants_more(const struct spool *spool)
{
    const struct output *output = spool->output;
    return spool->in_use && output->serving && !is_stuck(spool) && now_of(spool) < spool->stop_feeding_at &&
           output->queue.waiting < size_min(output->queue.limit / 4, READ_AHEAD);
}

/* New records earn their own way, so the backlog shrinks at the drain rate however fast they come. */
static void feed(struct spool *spool)
{
    mono_ms elapsed = mono_min(now_of(spool) - spool->credited_at, REVIEW_MS);
    spool->credit += (int64_t)(spool->drain_rate * (uint64_t)elapsed / 1000);
    spool->credited_at = now_of(spool);
    enum store_result result = STORE_MESSAGE;
    while (result == STORE_MESSAGE && wants_more(spool) && (!spool->drain_rate || spool->credit > 0))
        result = read_one(spool);
    spool->credit = mono_min(spool->credit, wants_more(spool) ? READ_AHEAD : 0);
    if (result != STORE_END)
        return;
    spool->in_use = false;
    log_limited(&spool->output->spool_log, now_of(spool), LOG_LEVEL_INFO, spool->output->settings->name,
                "has caught up with its disk queue");
}

static bool is_on_disk(const struct run *run)
{
    return run->spool_end && run_owed(run);
}

static uint64_t first_owed(const struct run *run)
{
    return run->spool_end - run_owed(run);
}

static void move_cursor(struct spool *spool)
{
    spool->cursor = spool->read;
    for (struct run *run = NULL; (run = queue_next(&spool->output->queue, run));) {
        uint64_t *place = &spool->cursor.of[layout_kind(run->format->layout)];
        *place = is_on_disk(run) ? size_min(*place, first_owed(run)) : *place;
    }
}

static void remove_settled(struct spool *spool)
{
    struct store *store = &spool->store;
    for (struct segment *oldest; (oldest = store_oldest(store));) {
        const struct segment *next = store_next(store, oldest);
        if (!mark_reaches(spool->cursor, next ? next->start : spool->writer.end) ||
            !store_remove_oldest(store))
            return;
        if (!next) {
            spool->segment_size = 0;
            spool->writer.epoch++;
        }
    }
}

static bool must_shed(const struct spool *spool)
{
    const struct store *store = &spool->store;
    const struct segment *oldest = store_oldest(store);
    if (!oldest || !store_next(store, oldest) || spool->output->settings->patient)
        return false;
    bool only_in_memory = store->failing && !oldest->written;
    return store->size > store->quota ||
           (only_in_memory ? spare_memory(spool) < 2 * SEGMENT_MAX : store->disk_full);
}

/* The oldest segment's records go the way of any that are dropped, through the memory queue, so that their
 * domains show the gap and their options are remembered. Those in flight stay, in memory alone. */
static bool shed_oldest(struct spool *spool)
{
    struct output *output = spool->output;
    struct tally_mark end = store_next(&spool->store, store_oldest(&spool->store))->start;
    for (;;) {
        const struct run *run = queue_oldest(&output->queue);
        if (run &&
            (run->spool_end ? first_owed(run) < end.of[layout_kind(run->format->layout)] : spool->in_use))
            output_drop_oldest(output, DROP_DISK_FULL);
        else if (mark_reaches(spool->read, end))
            break;
        else if (read_one(spool) == STORE_WAIT)
            return false;
    }
    for (struct run *run = NULL; (run = queue_next(&output->queue, run));)
        if (is_on_disk(run) && first_owed(run) < end.of[layout_kind(run->format->layout)])
            run->spool_end = 0;
    move_cursor(spool);
    return store_remove_oldest(&spool->store);
}

static void find_settled(const struct spool *spool, struct buffer settled[KIND_COUNT])
{
    struct tally_mark at = spool->cursor;
    for (struct run *run = NULL; (run = queue_next(&spool->output->queue, run));) {
        enum record_kind kind = layout_kind(run->format->layout);
        if (!is_on_disk(run))
            continue;
        stretches_add(&settled[kind], (struct stretch){at.of[kind], first_owed(run)});
        at.of[kind] = run->spool_end;
    }
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++) {
        stretches_add(&settled[kind], (struct stretch){at.of[kind], spool->read.of[kind]});
        BUFFER_EACH (each, &spool->found.settled[kind], const struct stretch)
            stretches_add(&settled[kind],
                          (struct stretch){size_max(each->start, spool->read.of[kind]), each->end});
    }
}

static void save_checkpoint(struct spool *spool)
{
    struct checkpoint checkpoint = {spool->cursor, .written = spool->store.written};
    find_settled(spool, checkpoint.settled);
    size_t size = store_save_checkpoint(&spool->store, &checkpoint);
    checkpoint_free(&checkpoint);
    spool->saved.read = spool->read;
    spool->saved.cursor = spool->cursor;
    spool->saved.changes = spool->output->changes;
    spool->saved.bytes_since = 0;
    spool->saved.not_before = now_of(spool) + CHECKPOINT_PAUSE_MS + (mono_ms)size / CHECKPOINT_BYTES_PER_MS;
}

static void review(struct spool *spool)
{
    spool->review_at = now_of(spool) + REVIEW_MS;
    move_cursor(spool);
    remove_settled(spool);
    bool stale = !mark_reaches(spool->saved.cursor, spool->cursor) ||
                 !mark_reaches(spool->saved.read, spool->read) ||
                 spool->saved.changes != spool->output->changes || spool->saved.bytes_since > RESCAN_MAX;
    if (stale && store_oldest(&spool->store) && !spool->store.saving &&
        now_of(spool) >= spool->saved.not_before)
        save_checkpoint(spool);
}

/* Whether a record has waited too long in memory alone, whatever other collectors take. */
static bool is_overdue(struct spool *spool)
{
    if (now_of(spool) < spool->overdue_at)
        return false;
    const struct run *run = NULL;
    while ((run = queue_next(&spool->output->queue, run)) && (run->spool_end || !run_owed(run)))
        continue;
    mono_ms due = (run ? run->queued_at : now_of(spool)) + STUCK_AFTER;
    spool->overdue_at = mono_max(due, now_of(spool) + REVIEW_MS);
    return now_of(spool) >= due;
}

void spool_run(struct spool *spool)
{
    struct output *output = spool->output;
    EACH_BIT (i, output->serving)
        spool->alive_at = mono_max(spool->alive_at, sender_alive_at(&output->collectors[i]));
    commit_pushed(spool);
    if (!spool->in_use && is_stuck(spool) && holds_records(output))
        start_using(spool, output->serving ? "its collector takes no bytes" : "no collector is up");
    else if (!spool->in_use && is_overdue(spool))
        start_using(spool, "records wait too long for a collector");
    if (spool->in_use)
        feed(spool);
    if (now_of(spool) >= spool->flush_at)
        flush(spool);
    if (!store_oldest(&spool->store))
        return;
    if (now_of(spool) >= spool->review_at)
        review(spool);
    while (must_shed(spool) && shed_oldest(spool))
        continue;
    store_run(&spool->store);
}

mono_ms spool_deadline(const struct spool *spool)
{
    mono_ms deadline = mono_min(spool->flush_at, store_deadline(&spool->store));
    if (spool->pushed.format)
        return 0;
    if (wants_more(spool) && !spool->starved)
        deadline =
            mono_min(deadline, !spool->drain_rate || spool->credit > 0 ? 0 : spool->credited_at + PACE_MS);
    if (store_oldest(&spool->store))
        deadline = mono_min(deadline, spool->review_at);
    return !spool->in_use && holds_records(spool->output)
               ? mono_min(deadline, mono_min(spool->alive_at + STUCK_AFTER, spool->overdue_at))
               : deadline;
}

void spool_hurry(struct spool *spool, mono_ms patience)
{
    spool->stop_feeding_at = now_of(spool) + patience / 2;
}

bool spool_can_stop(const struct spool *spool)
{
    const struct output *output = spool->output;
    return output->serving ? now_of(spool) >= spool->stop_feeding_at && !queue_next(&output->queue, NULL)
                           : is_stuck(spool);
}

uint64_t spool_mark(const struct spool *spool)
{
    return mark_total(spool->writer.end) + (spool->pushed.format ? spool->pushed.count : 0);
}

bool spool_has_passed(const struct spool *spool, uint64_t mark)
{
    const struct segment *oldest = store_oldest(&spool->store);
    return mark_total(oldest ? oldest->start : spool->cursor) >= mark;
}

void spool_find_end(struct spool *spool, uint64_t places[KIND_COUNT])
{
    commit_pushed(spool);
    memcpy(places, spool->writer.end.of, sizeof spool->writer.end.of);
}

bool spool_has_secured(const struct spool *spool, enum record_kind kind, uint64_t place)
{
    return size_max(spool->store.synced.of[kind], spool->cursor.of[kind]) >= place;
}

bool spool_has_room(const struct spool *spool, size_t live, size_t margin)
{
    const struct store *store = &spool->store;
    uint64_t size = store->size + (spool->in_use ? spool->writer.encoder.bytes.len : live);
    return size + size_max(store->quota / 4, margin) <= store->quota &&
           !(store->failing && store->unwritten) && spare_memory(spool) > SPARE_MEMORY / 2;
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
    struct spool *spool = output->spool = malloc(sizeof *spool);
    if (!spool)
        out_of_memory();
    *spool = (struct spool){
        .output = output,
        .store = {output, settings->folder, settings->quota, disk_thread_new(settings->disk),
                  disk_thread_new(settings->disk), .size = 0},
        .writer.epoch = 1,
        .flush_at = MONO_NEVER,
        .alive_at = output->now.mono,
        .stop_feeding_at = MONO_NEVER,
    };
    spool_update(spool, settings);
    list_init(&spool->store.segments);
    if (!store_open(&spool->store, &spool->found, problem)) {
        spool_free(spool);
        return false;
    }
    spool->read = spool->cursor = spool->found.cursor;
    spool->store.synced = spool->writer.end = spool->flushed = spool->found.written;
    LIST_EACH (format, &output->unused_templates, struct out_template, state_node)
        format->spool_mark = spool_mark(spool);
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++)
        output->counters.restored += output->counters.accepted[kind] = output->counters.queued[kind] =
            stretches_uncovered(&spool->found.settled[kind],
                                (struct stretch){spool->cursor.of[kind], spool->flushed.of[kind]});
    spool->in_use = !mark_reaches(spool->read, spool->flushed);
    if (output->counters.restored)
        log_info("%s: %" PRIu64 " records wait in its disk queue", output->settings->name,
                 output->counters.restored);
    return true;
}

/* What is only in memory goes to the end, out of its order: records whose segment was shed, and repeats. */
static void write_leftovers(struct spool *spool)
{
    struct output *output = spool->output;
    for (struct run *run = NULL; (run = queue_next(&output->queue, run));) {
        enum record_kind kind = layout_kind(run->format->layout);
        struct bytes records = run_records(run),
                     owed = records_skip(run->format->layout, records, run->repeats);
        if (!all_fit(run->format, records))
            continue;
        if (kind == KIND_FLOW && run->repeats)
            write_records(spool, run->format, (struct bytes){records.data, records.len - owed.len});
        if (owed.len && !run->spool_end)
            write_records(spool, run->format, owed);
    }
}

/* Waits until all is written, or nothing more can be. */
static void write_out(struct spool *spool, bool may_shed)
{
    struct store *store = &spool->store;
    flush(spool);
    for (int idle_rounds = 0; store->unwritten && idle_rounds < IDLE_ROUNDS_MAX; idle_rounds++) {
        size_t before = store->unwritten;
        if (may_shed && must_shed(spool) && shed_oldest(spool))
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
    commit_pushed(spool);
    if (!spool->in_use)
        spill(spool);
    spool->in_use = true;
    move_cursor(spool);
    remove_settled(spool);
    write_out(spool, true);
    write_leftovers(spool);
    write_out(spool, false);
    remove_settled(spool);
    if (store_oldest(store))
        save_checkpoint(spool);

    /* The count is short of what is on disk only by repeats, and records that were settled out of turn. */
    struct tally_mark written = mark_latest(store->written, spool->cursor);
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++)
        kept[kind] =
            size_min(written.of[kind] - spool->cursor.of[kind], spool->output->counters.queued[kind]);
    spool_free(spool);
}
