/* An output's queue in memory. It holds records without message headers, oldest first, so any record can
 * go to any collector.
 *
 * Records of one template lie together in a run, and runs lie in chunks of memory. Each run waits for one
 * reader, which stands for a collector. The reader takes the run, and settles its records as the transport
 * acknowledges them. A dropped record is settled too. If the collector fails first, a rewind makes the run
 * wait again. With the `replay` setting, settled chunks are retained for a while, so that a rewind can
 * bring their runs back too. */
#pragma once

#include "weir/base/list.h"
#include "weir/wire/record/layout.h"

enum { QUEUE_READERS_MAX = 64 };

/* Consecutive records of one template. A run stays at its address until its chunk is freed. */
struct run {
    struct out_template *out_template;
    struct chunk *chunk;
    struct run *next;   /* free for the reader to use */
    uint64_t serial;    /* rises from run to run */
    mono_ms queued_at;  /* set by the queue's owner */
    mono_ms sent_at;    /* when some of it was last acknowledged; 0 if it must not be replayed */
    uint64_t spool_end; /* the disk queue's position after its records; 0 if they are not on disk */
    uint32_t size;      /* bytes in `records` */
    uint32_t settled;   /* bytes at the start of `records` that are settled */
    uint32_t total;     /* all its records */
    uint32_t count;     /* records that are not settled */
    uint32_t repeats;   /* how many of those, from the first, are replayed and already counted as sent */
    uint8_t reader;
    bool taken;        /* it is in flight */
    bool taken_before; /* a collector may have got it already, so sending it counts as resending */
    uint8_t records[];
};

/* Returns the run's records that are not settled yet. */
static inline struct bytes run_records(const struct run *run)
{
    return (struct bytes){run->records + run->settled, run->size - run->settled};
}

/* Returns how many of the run's records the output still counts as queued. They are the last of the run,
 * and follow any replayed ones. */
static inline size_t run_owed(const struct run *run)
{
    return run->count - run->repeats;
}

/* One collector's progress through the queue. */
struct queue_reader {
    size_t waiting;       /* bytes of records that it has not taken yet */
    size_t taken_memory;  /* bytes of the chunks in which it has a run in flight */
    struct chunk *cursor; /* none of its runs waits before this; valid only while `waiting` is not 0 */
    size_t cursor_offset;
};

struct queue {
    size_t limit;           /* for `memory` */
    size_t in_flight_limit; /* for each reader's `taken_memory` */
    size_t chunk_size;      /* the usual size; a larger push gets a larger chunk */
    bool retains;           /* settled chunks are kept for a replay */
    size_t memory;          /* bytes of all chunks in `chunks` */
    size_t waiting;         /* the sum of the readers' `waiting` */
    struct list chunks;     /* oldest first */
    struct list spares;     /* empty chunks, kept to save calls of malloc */
    size_t spare_count;
    size_t retained_count;    /* chunks whose runs are all settled */
    uint64_t last_serial;     /* of the newest chunk */
    uint64_t last_run_serial; /* of the newest run */
    struct run *open_run;     /* the newest run while it can still grow, or NULL */
    size_t reader_count;
    struct queue_reader readers[QUEUE_READERS_MAX];
};

/* Makes an empty queue of `limit` bytes. Call queue_configure before the first push. */
void queue_init(struct queue *queue, size_t limit);

/* Sets the queue's limit and its readers. It may be called again at any time, but not with fewer readers.
 * `at_once` says how many readers send at the same time. Runs in flight cannot be dropped, so those
 * readers together may have only half of the queue in flight. */
void queue_configure(struct queue *queue, size_t limit, size_t readers, size_t at_once, bool retains);

/* Frees all chunks, together with any records that are still in them. */
void queue_free(struct queue *queue);

/* Returns whether `size` more bytes stay within the limit. queue_push does not check this, so the owner
 * makes room first. */
bool queue_has_room(const struct queue *queue, size_t size);

/* Adds `count` records of `size` bytes in all, and returns the space for the caller to fill. Records of
 * the open run's template extend that run if they fit, and then wait for that run's reader. Returns NULL
 * without memory. */
uint8_t *queue_push(struct queue *queue, struct out_template *out_template, size_t reader, size_t size,
                    size_t count);

/* Makes the next push start a new run. */
void queue_end_run(struct queue *queue);

/* Returns the oldest run that waits for any reader, or NULL. The run is not taken. */
struct run *queue_oldest(struct queue *queue);

/* Takes the oldest run that waits for the reader `index`. There must be one. */
struct run *queue_take(struct queue *queue, size_t index);

/* Returns whether a run waits for the reader, and the reader is below its limit of runs in flight. */
static inline bool queue_may_send(const struct queue *queue, size_t reader)
{
    return queue->readers[reader].waiting && queue->readers[reader].taken_memory < queue->in_flight_limit;
}

/* Returns how many of the run's next `count` records are not replayed ones. */
static inline size_t run_fresh(const struct run *run, size_t count)
{
    return count - size_min(count, run->repeats);
}

/* Settles the first `count` records, of `size` bytes, of a taken run. `sent_at` is when they were
 * acknowledged; 0 keeps a dropped run out of any replay. The run may be freed once its last record is
 * settled. */
void queue_settle(struct queue *queue, struct run *run, size_t size, size_t count, mono_ms sent_at);

/* Makes the reader's runs in flight wait again. Retained runs that were acknowledged at or after
 * `replay_from` wait again too; MONO_NEVER replays none. Set `written` if the runs in flight may have
 * reached the collector. */
void queue_rewind(struct queue *queue, size_t reader, mono_ms replay_from, bool written);

/* Gives each waiting run to the reader that `choose` returns. With NULL, each run keeps its reader. */
void queue_reassign(struct queue *queue, size_t (*choose)(const struct out_template *out_template));

/* Frees the oldest retained chunk if all of it was acknowledged before `before`. Returns whether it freed
 * one. */
bool queue_forget(struct queue *queue, mono_ms before);

/* Returns the next run that has unsettled records, whether it waits or is in flight. Pass NULL to get the
 * first. Returns NULL after the last. */
struct run *queue_next(const struct queue *queue, const struct run *run);

/* Returns a mark for all that has been queued so far. A later mark is never smaller. */
static inline uint64_t queue_mark(const struct queue *queue)
{
    return queue->last_serial;
}

/* Returns whether all that was queued before the mark is gone, so that not even a replay can bring it
 * back. Marks count whole chunks, so newer records in the same chunk must be gone too. */
bool queue_has_passed(const struct queue *queue, uint64_t mark);
