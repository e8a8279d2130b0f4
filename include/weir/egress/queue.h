/* An output's records, oldest first, without headers: any of them can go to any collector.
 *
 * Records lie in runs of one template, and runs in chunks. A run is taken, then settled as the
 * transport acknowledges it; if the collector fails first, a rewind makes it wait again. */
#pragma once

#include "weir/base/bytes.h"
#include "weir/base/list.h"

struct out_template;

struct run {
    struct out_template *format;
    struct chunk *chunk;
    struct run *next; /* for the taker's use */
    uint64_t serial;  /* rises from run to run */
    uint32_t size;    /* of `records` */
    uint32_t settled; /* bytes at their start that are done with */
    uint32_t count;   /* records after those */
    bool taken;
    bool taken_before;
    uint8_t records[];
};

static inline struct bytes run_records(const struct run *run)
{
    return (struct bytes){run->records + run->settled, run->size - run->settled};
}

struct queue {
    size_t limit, chunk_size;
    size_t memory;       /* of all chunks in use */
    size_t taken_memory; /* of those with a run in flight */
    size_t waiting;      /* bytes of records not taken */
    struct list chunks, spares;
    size_t spare_count;
    uint64_t last_serial, last_run_serial;
    struct chunk *cursor; /* where the runs that wait begin */
    size_t cursor_offset;
    struct run *open_run; /* the newest, while it can grow */
};

void queue_init(struct queue *queue, size_t limit);
void queue_free(struct queue *queue);

/* Whether `size` more bytes stay within the limit. If not, the owner drops runs first. */
bool queue_has_room(const struct queue *queue, size_t size);

/* Adds records for the caller to fill in. NULL without memory. */
uint8_t *queue_push(struct queue *queue, struct out_template *format, size_t size, size_t count);

/* The oldest run that waits, or NULL. */
struct run *queue_take(struct queue *queue);

/* Runs in flight cannot be dropped, so they may fill only half of the queue. */
static inline bool queue_may_send(const struct queue *queue)
{
    return queue->waiting && queue->taken_memory < queue->limit / 2;
}

/* Ends the first records of a taken run. With the last of them, the run is gone. */
void queue_settle(struct queue *queue, struct run *run, size_t size, size_t count);
void queue_rewind(struct queue *queue);

/* A mark is passed once all that was queued before it has been settled. Marks rise with time. */
static inline uint64_t queue_mark(const struct queue *queue)
{
    return queue->last_serial;
}

bool queue_has_passed(const struct queue *queue, uint64_t mark);
