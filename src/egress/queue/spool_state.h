/* What the files of the disk queue share. spool.c decides when it is used, and what it may forget. */
#pragma once

#include "egress/queue/spool.h"
#include "egress/queue/spool_store.h"

enum {
    SEGMENT_MAX = 4 << 20,
    SPARE_MEMORY = 16 << 20, /* for what waits to be written, beyond what the queue leaves free */
    RECHECK_MS = 100,
};

struct spool {
    struct output *output;
    struct store store;
    struct spool_writer writer;
    size_t segment_limit, segment_size; /* a size of 0 starts a new one */
    mono_ms flush_at;
    struct {
        struct out_template *out_template;
        struct buffer records;
        size_t count;
    } pushed; /* which the caller may still be filling in */

    /* Each follows the one before, and the last the writer's end. */
    struct spool_position cursor, read, flushed;
    struct checkpoint found; /* at start */
    bool in_use;             /* new records go to disk */
    mono_ms alive_at, recheck_at, overdue_at, stop_refilling_at;

    uint64_t drain_rate;
    int64_t credit;
    mono_ms credited_at;
    bool waits_for_disk; /* the reader waits for the disk */

    struct {
        struct spool_position cursor, read;
        uint64_t changes;
        size_t bytes_since;
        mono_ms not_before;
    } saved;
};

static inline mono_ms spool_now(const struct spool *spool)
{
    return spool->output->now.mono;
}

static inline bool spool_is_stuck(const struct spool *spool)
{
    return spool_now(spool) - spool->alive_at >= STUCK_AFTER;
}

/* spool_intake.c */
void spool_start_using(struct spool *spool, const char *why);
void spool_commit_pushed(struct spool *spool);
void spool_copy_from_memory(struct spool *spool);
void spool_write_memory_only(struct spool *spool);
void spool_flush(struct spool *spool);
int64_t spool_spare_memory(const struct spool *spool);

/* spool_drain.c */
bool spool_wants_more(const struct spool *spool);
void spool_refill_queue(struct spool *spool);
enum store_result spool_read_one(struct spool *spool);
