#include "weir/egress/queue.h"

#include <stdalign.h>
#include <stdlib.h>

enum { CHUNK_MIN = 4096, CHUNK_MAX = 65536, SPARES_MAX = 8 };

struct chunk {
    struct list node;
    uint64_t serial;
    size_t capacity, used;
    size_t live_runs, taken_runs;
    alignas(struct run) uint8_t data[];
};

static size_t run_aligned(size_t offset)
{
    return (offset + alignof(struct run) - 1) & ~(alignof(struct run) - 1);
}

static size_t run_stride(const struct run *run)
{
    return run_aligned(offsetof(struct run, records) + run->size);
}

void queue_init(struct queue *queue, size_t limit)
{
    *queue =
        (struct queue){.limit = limit, .chunk_size = size_max(size_min(limit / 16, CHUNK_MAX), CHUNK_MIN)};
    list_init(&queue->chunks);
    list_init(&queue->spares);
}

void queue_free(struct queue *queue)
{
    LIST_EACH (chunk, &queue->chunks, struct chunk, node)
        free(chunk);
    LIST_EACH (chunk, &queue->spares, struct chunk, node)
        free(chunk);
}

/* The newest chunk, if a run of this size fits it. */
static struct chunk *roomy_tail(const struct queue *queue, size_t size)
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
    return queue->memory + chunk_capacity(queue, size) <= queue->limit || roomy_tail(queue, size);
}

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
    queue->open_run = NULL;
    if (!queue->cursor) {
        queue->cursor = chunk;
        queue->cursor_offset = 0;
    }
    return chunk;
}

uint8_t *queue_push(struct queue *queue, struct out_template *format, size_t size, size_t count)
{
    struct chunk *chunk = roomy_tail(queue, size);
    if (!chunk && !(chunk = add_chunk(queue, size)))
        return NULL;
    struct run *run = queue->open_run;
    if (!run || run->format != format) {
        if (!queue->cursor) {
            queue->cursor = chunk;
            queue->cursor_offset = run_aligned(chunk->used);
        }
        run = queue->open_run = (struct run *)(chunk->data + run_aligned(chunk->used));
        *run = (struct run){.format = format, .chunk = chunk, .serial = ++queue->last_run_serial};
        chunk->live_runs++;
    }
    uint8_t *records = run->records + run->size;
    run->size += (uint32_t)size;
    run->count += (uint32_t)count;
    chunk->used = (size_t)(records + size - chunk->data);
    queue->waiting += size;
    return records;
}

static void move_cursor(struct queue *queue, struct chunk *chunk)
{
    queue->cursor = chunk;
    queue->cursor_offset = 0;
}

struct run *queue_take(struct queue *queue)
{
    while (queue->cursor) {
        struct chunk *chunk = queue->cursor;
        struct run *run = (struct run *)(chunk->data + queue->cursor_offset);
        queue->cursor_offset += run_stride(run);
        if (queue->cursor_offset >= chunk->used)
            move_cursor(queue, LIST_NEXT_ITEM(&queue->chunks, chunk, struct chunk, node));
        if (!run->count)
            continue;
        if (run == queue->open_run)
            queue->open_run = NULL;
        if (chunk->taken_runs++ == 0)
            queue->taken_memory += chunk->capacity;
        run->taken = true;
        queue->waiting -= run_records(run).len;
        return run;
    }
    return NULL;
}

static void release_chunk(struct queue *queue, struct chunk *chunk)
{
    if (queue->cursor == chunk)
        move_cursor(queue, LIST_NEXT_ITEM(&queue->chunks, chunk, struct chunk, node));
    queue->memory -= chunk->capacity;
    list_remove(&chunk->node);
    if (chunk->capacity == queue->chunk_size && queue->spare_count < SPARES_MAX) {
        list_append(&queue->spares, &chunk->node);
        queue->spare_count++;
    } else {
        free(chunk);
    }
}

void queue_settle(struct queue *queue, struct run *run, size_t size, size_t count)
{
    struct chunk *chunk = run->chunk;
    run->settled += (uint32_t)size;
    run->count -= (uint32_t)count;
    if (run->count)
        return;
    if (--chunk->taken_runs == 0)
        queue->taken_memory -= chunk->capacity;
    if (--chunk->live_runs == 0)
        release_chunk(queue, chunk);
}

void queue_rewind(struct queue *queue)
{
    LIST_EACH (chunk, &queue->chunks, struct chunk, node) {
        for (size_t offset = 0; chunk->taken_runs;) {
            struct run *run = (struct run *)(chunk->data + offset);
            offset += run_stride(run);
            if (!run->taken || !run->count)
                continue;
            run->taken = false;
            run->taken_before = true;
            queue->waiting += run_records(run).len;
            chunk->taken_runs--;
        }
    }
    queue->taken_memory = 0;
    move_cursor(queue, LIST_FIRST_ITEM(&queue->chunks, struct chunk, node));
}

bool queue_has_passed(const struct queue *queue, uint64_t mark)
{
    const struct chunk *oldest = LIST_FIRST_ITEM(&queue->chunks, struct chunk, node);
    return !oldest || oldest->serial > mark;
}
