/* The state of a disk queue, which spool.c, spool_intake.c and spool_drain.c work on together. */
#pragma once

#include "egress/collector/sender.h"
#include "egress/queue/spool.h"
#include "egress/queue/spool_store.h"

enum {
    SEGMENT_MAX = 4 << 20,
    SPARE_MEMORY = 16 << 20, /* for bytes that wait to be written, beyond what the memory queue leaves free */
    RECHECK_MS = 100,        /* how often the spool looks for settled records */
};

struct spool {
    struct output *output;
    struct store store;
    struct spool_writer writer;
    size_t segment_limit; /* a segment ends when it reaches this size */
    size_t segment_size;  /* of the newest segment; 0 makes the next flush start a new one */
    mono_ms flush_at;     /* when the writer's bytes must go to the store */

    /* The records of the latest spool_push. The caller may still be filling them in. */
    struct {
        struct out_template *out_template; /* NULL if there are none */
        struct buffer records;
        size_t count;
    } pushed;

    /* These positions are in order: cursor <= read <= flushed <= writer.end. */
    struct spool_position cursor;  /* all records before it are settled */
    struct spool_position read;    /* all records before it have been in the memory queue, or are lost */
    struct spool_position flushed; /* all records before it have gone to the store */

    struct checkpoint found;   /* what was on disk at the start */
    bool in_use;               /* new records go to disk */
    mono_ms alive_at;          /* when a serving collector last showed that it takes records */
    mono_ms recheck_at;        /* when to look for settled records next */
    mono_ms overdue_at;        /* when to look next for records that have waited too long in memory */
    mono_ms stop_refilling_at; /* see spool_hurry */

    uint64_t drain_rate; /* bytes a second; 0 for no limit */
    int64_t credit;      /* bytes that the drain rate allows to be read now */
    mono_ms credited_at;
    bool waits_for_disk; /* the latest read returned STORE_WAIT */

    /* The state at the latest checkpoint, which tells whether a new one is needed. */
    struct {
        struct spool_position cursor, read;
        uint64_t changes;   /* the output's count of changes to its domains */
        size_t bytes_since; /* flushed since that checkpoint */
        mono_ms not_before; /* the earliest time for the next one */
    } saved;
};

/* Returns the time that was given to the output's call in progress. */
static inline mono_ms spool_now(const struct spool *spool)
{
    return spool->output->now.mono;
}

/* Returns whether no collector has been taking records for STUCK_AFTER. */
static inline bool spool_is_stuck(const struct spool *spool)
{
    return spool_now(spool) - spool->alive_at >= STUCK_AFTER;
}

/* The way in, in spool_intake.c. */

/* Copies the memory queue to disk, and sends new records there. `why` ends the log line. */
void spool_start_using(struct spool *spool, const char *why);

/* Gives the records of the latest spool_push to the writer, or drops and counts those that it cannot take.
 * It does nothing if there are none. */
void spool_commit_pushed(struct spool *spool);

/* Copies the runs that are only in memory to disk. They stay in memory too, so the reader skips the
 * copies. The spool must not be in use, or the reader would skip unread records as well. */
void spool_copy_from_memory(struct spool *spool);

/* Writes the records that are still only in memory at a stop: replayed flows, and records whose segment
 * was dropped. They go to the end of the spool, so they lose their order. */
void spool_write_memory_only(struct spool *spool);

/* Ends the open message, and passes the writer's bytes to the store. */
void spool_flush(struct spool *spool);

/* Returns how many more bytes the memory queue and the unwritten blocks may take together. It is negative
 * when they have too much. */
int64_t spool_spare_memory(const struct spool *spool);

/* The way out, in spool_drain.c. */

/* Returns whether the memory queue should be refilled: a collector takes records, and few wait for it. */
bool spool_wants_more(const struct spool *spool);

/* Reads records into the memory queue, as fast as the drain rate allows. When all have been read, the
 * spool goes out of use. */
void spool_refill_queue(struct spool *spool);

/* Reads the next message into the memory queue, and counts any records that are missing before it as
 * damaged. */
enum store_result spool_read_one(struct spool *spool);
