/* The files of a disk queue: one stream of messages, cut into segments. Its newest part waits in memory for a
 * thread to write it, and can be read from there, so the queue works on as long as it can when the disk does
 * not. */
#pragma once

#include "egress/queue/spool_format.h"

struct segment {
    struct list node;
    struct spool_position start; /* which is its name */
    size_t size, written;
    struct list blocks; /* the bytes between those two */
    bool unsynced;
};

struct store {
    struct output *output;
    const char *folder;
    uint64_t quota;
    struct disk_thread *data_thread, *sync_thread;
    struct list segments;
    uint64_t size; /* of all segments */
    size_t unwritten;
    struct spool_position written, synced;
    struct spool_position syncing_to;     /* what the sync under way makes of the second */
    struct spool_position sync_failed_to; /* up to here a sync has failed, which no later one makes good */
    bool disk_full;                       /* the last write found it so */
    bool failing;
    mono_ms write_at, sync_at;
    struct log_limit error_log, damage_log;

    struct store_reader {
        struct segment *segment;
        size_t fetched; /* how far into it `input` goes */
        struct buffer input;
        size_t used; /* of `input` */
        mono_ms retry_at;
    } reader;

    /* Each job is allocated when it is submitted; these are the busy ones. */
    struct write_job *writing;
    struct read_job *reading;
    bool syncing, saving;
};

/* Finds the segments, and restores into the output what they need. The checkpoint is brought up to date with
 * them.
 */
MUST_USE bool store_open(struct store *store, struct checkpoint *checkpoint, struct problem *problem);

/* Waits for the threads. A store without segments leaves no file. */
void store_close(struct store *store);
void store_wait(struct store *store);

/* Takes over the bytes, which hold the records from `start` to `end`. False without memory. */
MUST_USE bool store_append(struct store *store, struct buffer *bytes, struct spool_position start,
                           struct spool_position end, bool new_segment);

/* Starts the writes and syncs that are due. */
void store_run(struct store *store);
mono_ms store_deadline(const struct store *store);

/* False while it is being written. */
MUST_USE bool store_remove_oldest(struct store *store);

/* Returns the size of the file; only when not `saving`. */
size_t store_save_checkpoint(struct store *store, const struct checkpoint *checkpoint);

/* The message is valid until the next call. STORE_WAIT ends when the thread has read more. */
enum store_result { STORE_MESSAGE, STORE_WAIT, STORE_END };
enum store_result store_read(struct store *store, struct spool_message *message);
void store_skip_to_end(struct store *store);

static inline struct segment *store_oldest(const struct store *store)
{
    return LIST_FIRST_ITEM(&store->segments, struct segment, node);
}

static inline struct segment *store_next(const struct store *store, const struct segment *segment)
{
    return LIST_NEXT_ITEM(&store->segments, segment, struct segment, node);
}

/* What the files of the store share. */
struct block {
    struct list node;
    size_t offset;
    struct spool_position end;
    struct buffer bytes;
};

struct store_path {
    char text[4096];
};
struct store_path store_segment_path(const struct store *store, struct spool_position start);
struct store_path store_checkpoint_path(const struct store *store);
struct segment *store_add_segment(struct store *store, struct spool_position start);
void store_leave_segment(struct store *store);
