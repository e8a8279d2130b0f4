/* An output's records, oldest first, without headers: any of them can go to any collector.
 *
 * Records lie in runs of one template, and runs in chunks. Each run waits for one taker, a collector. It is
 * taken, then settled as the transport acknowledges it; if the collector fails first, a rewind makes it wait
 * again. For `replay`, settled chunks stay a while, so that a rewind can bring their runs back too. */
#pragma once

#include "weir/base/list.h"
#include "weir/wire/record/layout.h"

enum { QUEUE_READERS_MAX = 64 };

struct run {
    struct out_template *out_template;
    struct chunk *chunk;
    struct run *next;   /* for the taker's use */
    uint64_t serial;    /* rises from run to run */
    mono_ms queued_at;  /* the owner's */
    mono_ms sent_at;    /* when some of it was last acknowledged; 0 if it is not to be replayed */
    uint64_t spool_end; /* where its records end in the disk queue, by their kind; 0 if they are not there */
    uint32_t size;      /* of `records` */
    uint32_t settled;   /* bytes at their start that are done with */
    uint32_t total;     /* records in all */
    uint32_t count;     /* records that are not settled */
    uint32_t repeats;   /* the first of those, which are being replayed, and have been counted already */
    uint8_t reader;
    bool taken;
    bool taken_before;
    uint8_t records[];
};

static inline struct bytes run_records(const struct run *run)
{
    return (struct bytes){run->records + run->settled, run->size - run->settled};
}

/* The records that the ledger has as queued; they are the last of the run. */
static inline size_t run_owed(const struct run *run)
{
    return run->count - run->repeats;
}

struct queue_reader {
    size_t waiting;       /* bytes of records not taken */
    size_t taken_memory;  /* of the chunks in which it has a run in flight */
    struct chunk *cursor; /* none of its runs waits before this */
    size_t cursor_offset;
};

struct queue {
    size_t limit, in_flight_limit, chunk_size;
    bool retains;
    size_t memory; /* of all chunks in use */
    size_t waiting;
    struct list chunks, spares;
    size_t spare_count, retained_count;
    uint64_t last_serial, last_run_serial;
    struct run *open_run; /* the newest, while it can grow */
    size_t reader_count;
    struct queue_reader readers[QUEUE_READERS_MAX];
};

void queue_init(struct queue *queue, size_t limit);

/* Also at any later time, but takers cannot become fewer. Runs in flight cannot be dropped, so the `at_once`
 * takers that work at a time share half of the queue for them. */
void queue_configure(struct queue *queue, size_t limit, size_t readers, size_t at_once, bool retains);
void queue_free(struct queue *queue);

/* Whether `size` more bytes stay within the limit. If not, the owner makes room first. */
bool queue_has_room(const struct queue *queue, size_t size);

/* Adds records to the open run, or a new one, for the caller to fill in. NULL without memory. */
uint8_t *queue_push(struct queue *queue, struct out_template *out_template, size_t reader, size_t size,
                    size_t count);

/* Makes the next push start a run of its own. */
void queue_end_run(struct queue *queue);

/* The oldest run that waits, for anybody, without taking it; or NULL. */
struct run *queue_oldest(struct queue *queue);

/* Some run must be waiting for the taker of this index. */
struct run *queue_take(struct queue *queue, size_t index);

static inline bool queue_may_send(const struct queue *queue, size_t reader)
{
    return queue->readers[reader].waiting && queue->readers[reader].taken_memory < queue->in_flight_limit;
}

/* Of the next `count` records of the run, those that are no repeats. */
static inline size_t run_fresh(const struct run *run, size_t count)
{
    return count - size_min(count, run->repeats);
}

/* Ends the first records of a taken run, as acknowledged at `sent_at`, or as dropped with 0. With the last of
 * them, the run is gone. */
void queue_settle(struct queue *queue, struct run *run, size_t size, size_t count, mono_ms sent_at);

/* Makes the taker's runs wait again, and those too that it had settled from `replay_from` on. `written` says
 * that they may have left already. */
void queue_rewind(struct queue *queue, size_t reader, mono_ms replay_from, bool written);

/* Gives each waiting run the taker that `choose` names; with NULL, each keeps its own. */
void queue_reassign(struct queue *queue, size_t (*choose)(const struct out_template *out_template));

/* Frees the oldest settled chunk, if all of it was settled before that time. */
bool queue_forget(struct queue *queue, mono_ms before);

/* The next run that is not all settled; NULL starts and ends the walk. */
struct run *queue_next(const struct queue *queue, const struct run *run);

/* A mark is passed once all that was queued before it is gone. Marks rise with time. */
static inline uint64_t queue_mark(const struct queue *queue)
{
    return queue->last_serial;
}

bool queue_has_passed(const struct queue *queue, uint64_t mark);
