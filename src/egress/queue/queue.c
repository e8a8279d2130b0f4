/* Keeps an output's records in a list of chunks, and tracks which runs wait, are in flight or are settled. */
#include "egress/queue/queue.h"

#include <assert.h>
#include <stdalign.h>
#include <stdlib.h>

enum { CHUNK_MIN = 4096, CHUNK_MAX = 65536, SPARES_MAX = 64 };

/* A block of memory in which runs lie end to end. It is freed only as a whole. */
struct chunk {
    struct list node;
    uint64_t serial;
    size_t capacity, used;                  /* bytes of `data` */
    size_t live_runs;                       /* runs with unsettled records; 0 in a retained chunk */
    mono_ms sent_at;                        /* the latest acknowledgement of any of its runs, or 0 */
    uint16_t taken_runs[QUEUE_READERS_MAX]; /* how many of its runs each reader has in flight */
    alignas(struct run) uint8_t data[];
};

static size_t run_aligned(size_t offset)
{
    return (offset + alignof(struct run) - 1) & ~(alignof(struct run) - 1);
}

/* Returns the distance in bytes from this run to the next one in its chunk. */
static size_t run_stride(const struct run *run)
{
    return run_aligned(offsetof(struct run, records) + run->size);
}

static struct run *run_at(struct chunk *chunk, size_t offset)
{
    return offset < chunk->used ? (struct run *)(chunk->data + offset) : NULL;
}

static struct run *run_after(const struct run *run)
{
    return run_at(run->chunk, (size_t)((const uint8_t *)run - run->chunk->data) + run_stride(run));
}

void queue_init(struct queue *queue, size_t limit)
{
    *queue = (struct queue){.limit = limit};
    list_init(&queue->chunks);
    list_init(&queue->spares);
}

void queue_configure(struct queue *queue, size_t limit, size_t readers, size_t at_once, bool retains)
{
    assert(readers >= queue->reader_count && readers <= QUEUE_READERS_MAX);
    assert(at_once > 0);

    /* The chunk size may change, and spare chunks must have that size. */
    LIST_EACH (chunk, &queue->spares, struct chunk, node)
        free(chunk);
    list_init(&queue->spares);
    queue->spare_count = 0;
    queue->limit = limit;
    queue->in_flight_limit = limit / 2 / at_once;
    queue->chunk_size = size_max(size_min(limit / 16, CHUNK_MAX), CHUNK_MIN);
    queue->retains = retains;
    queue->reader_count = readers;
}

void queue_free(struct queue *queue)
{
    LIST_EACH (chunk, &queue->chunks, struct chunk, node)
        free(chunk);
    LIST_EACH (chunk, &queue->spares, struct chunk, node)
        free(chunk);
}

/* Returns the newest chunk if a new run of `size` bytes fits in it, or else NULL. */
static struct chunk *tail_with_room(const struct queue *queue, size_t size)
{
    struct chunk *tail = LIST_LAST_ITEM(&queue->chunks, struct chunk, node);
    return tail && run_aligned(tail->used) + sizeof(struct run) + size <= tail->capacity ? tail : NULL;
}

static size_t chunk_capacity(const struct queue *queue, size_t size)
{
    return size_max(queue->chunk_size, sizeof(struct run) + size);
}

bool queue_has_room(const struct queue *queue, size_t size)
{
    return queue->memory + chunk_capacity(queue, size) <= queue->limit || tail_with_room(queue, size);
}

/* Appends a chunk with room for a run of `size` bytes. It counts as retained until it gets its first run. */
static struct chunk *add_chunk(struct queue *queue, size_t size)
{
    size_t capacity = chunk_capacity(queue, size);
    struct chunk *chunk =
        capacity == queue->chunk_size ? LIST_LAST_ITEM(&queue->spares, struct chunk, node) : NULL;
    if (chunk) {
        list_remove(&chunk->node);
        queue->spare_count--;
    } else if (!(chunk = malloc(sizeof *chunk + capacity))) {
        return NULL;
    }
    *chunk = (struct chunk){.serial = ++queue->last_serial, .capacity = capacity};
    list_append(&queue->chunks, &chunk->node);
    queue->memory += capacity;
    queue->retained_count++;
    queue->open_run = NULL;
    return chunk;
}

/* Counts `size` bytes of the run as waiting. If its reader had nothing waiting, the cursor jumps to this
 * run. */
static void add_waiting(struct queue *queue, struct run *run, size_t size)
{
    struct queue_reader *reader = &queue->readers[run->reader];
    if (!reader->waiting) {
        reader->cursor = run->chunk;
        reader->cursor_offset = (size_t)((uint8_t *)run - run->chunk->data);
    }
    reader->waiting += size;
    queue->waiting += size;
}

uint8_t *queue_push(struct queue *queue, struct out_template *out_template, size_t reader, size_t size,
                    size_t count)
{
    assert(reader < queue->reader_count);
    struct chunk *chunk = tail_with_room(queue, size);
    if (!chunk && !(chunk = add_chunk(queue, size)))
        return NULL;

    struct run *run = queue->open_run;
    if (!run || run->out_template != out_template) {
        run = queue->open_run = (struct run *)(chunk->data + run_aligned(chunk->used));
        *run = (struct run){.out_template = out_template,
                            .chunk = chunk,
                            .serial = ++queue->last_run_serial,
                            .reader = (uint8_t)reader};
        queue->retained_count -= chunk->live_runs++ == 0;
    }
    uint8_t *records = run->records + run->size;
    run->size += (uint32_t)size;
    run->total += (uint32_t)count;
    run->count += (uint32_t)count;
    chunk->used = (size_t)(records + size - chunk->data);
    add_waiting(queue, run, size);
    return records;
}

void queue_end_run(struct queue *queue)
{
    queue->open_run = NULL;
}

static void move_to_next_chunk(struct queue *queue, struct queue_reader *reader)
{
    reader->cursor = LIST_NEXT_ITEM(&queue->chunks, reader->cursor, struct chunk, node);
    reader->cursor_offset = 0;
}

/* Moves the reader's cursor to its oldest waiting run, and returns that run. */
static struct run *first_waiting(struct queue *queue, size_t index)
{
    assert(index < queue->reader_count && queue->readers[index].waiting);
    for (struct queue_reader *reader = &queue->readers[index];;) {
        struct run *run = run_at(reader->cursor, reader->cursor_offset);
        if (!run)
            move_to_next_chunk(queue, reader);
        else if (run->count && !run->taken && run->reader == index)
            return run;
        else
            reader->cursor_offset += run_stride(run);
    }
}

struct run *queue_oldest(struct queue *queue)
{
    struct run *oldest = NULL;
    for (size_t i = 0; i < queue->reader_count; i++) {
        struct run *run = queue->readers[i].waiting ? first_waiting(queue, i) : NULL;
        oldest = run && (!oldest || run->serial < oldest->serial) ? run : oldest;
    }
    return oldest;
}

struct run *queue_take(struct queue *queue, size_t index)
{
    struct queue_reader *reader = &queue->readers[index];
    struct run *run = first_waiting(queue, index);
    if (run == queue->open_run)
        queue->open_run = NULL;
    if (run->chunk->taken_runs[index]++ == 0)
        reader->taken_memory += run->chunk->capacity;
    run->taken = true;
    reader->waiting -= run_records(run).len;
    queue->waiting -= run_records(run).len;
    return run;
}

/* Removes a chunk whose runs are all settled. Cursors that point into it move to the next chunk. */
static void release_chunk(struct queue *queue, struct chunk *chunk)
{
    assert(!chunk->live_runs);
    for (struct queue_reader *reader = queue->readers; reader < queue->readers + queue->reader_count;
         reader++)
        if (reader->waiting && reader->cursor == chunk)
            move_to_next_chunk(queue, reader);
    queue->memory -= chunk->capacity;
    queue->retained_count--;
    list_remove(&chunk->node);
    if (chunk->capacity == queue->chunk_size && queue->spare_count < SPARES_MAX) {
        list_append(&queue->spares, &chunk->node);
        queue->spare_count++;
    } else {
        free(chunk);
    }
}

void queue_settle(struct queue *queue, struct run *run, size_t size, size_t count, mono_ms sent_at)
{
    assert(run->taken);
    assert(size <= run_records(run).len && count <= run->count);
    struct chunk *chunk = run->chunk;
    run->settled += (uint32_t)size;
    run->count -= (uint32_t)count;
    run->repeats -= (uint32_t)size_min(count, run->repeats);
    run->sent_at = sent_at;
    chunk->sent_at = mono_max(chunk->sent_at, sent_at);
    if (run->count)
        return;
    run->taken = false;
    if (--chunk->taken_runs[run->reader] == 0)
        queue->readers[run->reader].taken_memory -= chunk->capacity;
    if (--chunk->live_runs)
        return;
    queue->retained_count++;
    if (!queue->retains || !chunk->sent_at)
        release_chunk(queue, chunk);
}

struct run *queue_next(const struct queue *queue, const struct run *run)
{
    struct chunk *chunk = run ? run->chunk : LIST_FIRST_ITEM(&queue->chunks, struct chunk, node);
    struct run *next = run ? run_after(run) : chunk ? run_at(chunk, 0) : NULL;
    while (chunk) {
        for (; next && chunk->live_runs; next = run_after(next))
            if (next->count)
                return next;
        chunk = LIST_NEXT_ITEM(&queue->chunks, chunk, struct chunk, node);
        next = chunk ? run_at(chunk, 0) : NULL;
    }
    return NULL;
}

void queue_reassign(struct queue *queue, size_t (*choose)(const struct out_template *out_template))
{
    queue->waiting = 0;
    for (size_t i = 0; i < queue->reader_count; i++)
        queue->readers[i].waiting = 0;
    for (struct run *run = NULL; (run = queue_next(queue, run));) {
        if (run->taken)
            continue;
        run->reader = choose ? (uint8_t)choose(run->out_template) : run->reader;
        add_waiting(queue, run, run_records(run).len);
    }
}

/* Makes the run's settled records unsettled again. They become `repeats`, so that they are not counted as
 * sent twice. */
static void restore_for_replay(struct queue *queue, struct run *run)
{
    if (!run->count)
        queue->retained_count -= run->chunk->live_runs++ == 0;
    run->repeats += run->total - run->count;
    run->count = run->total;
    run->settled = 0;
    run->taken_before = true;
}

void queue_rewind(struct queue *queue, size_t reader, mono_ms replay_from, bool written)
{
    assert(reader < QUEUE_READERS_MAX);
    LIST_EACH (chunk, &queue->chunks, struct chunk, node) {
        chunk->taken_runs[reader] = 0;
        for (struct run *run = run_at(chunk, 0); run; run = run_after(run)) {
            if (run->reader != reader)
                continue;
            run->taken_before |= run->taken && written;
            run->taken = false;
            if (run->sent_at && run->sent_at >= replay_from)
                restore_for_replay(queue, run);
        }
    }
    queue->readers[reader].taken_memory = 0;
    /* The cursor and the waiting bytes are now stale, and this call works them out again. */
    queue_reassign(queue, NULL);
}

bool queue_forget(struct queue *queue, mono_ms before)
{
    if (!queue->retained_count)
        return false;
    LIST_EACH (chunk, &queue->chunks, struct chunk, node) {
        if (chunk->live_runs)
            continue;
        if (chunk->sent_at >= before)
            break;
        release_chunk(queue, chunk);
        return true;
    }
    return false;
}

bool queue_has_passed(const struct queue *queue, uint64_t mark)
{
    const struct chunk *oldest = LIST_FIRST_ITEM(&queue->chunks, struct chunk, node);
    return !oldest || oldest->serial > mark;
}
