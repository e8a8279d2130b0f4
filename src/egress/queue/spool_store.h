/* The files of a disk queue: one stream of messages, cut into segments. spool_store.c writes them, and
 * spool_reading.c reads them.
 *
 * The newest bytes wait in memory until a helper thread has written them. They can be read from there too,
 * so the queue keeps working for as long as it can when the disk fails. */
#pragma once

#include "egress/queue/spool_format.h"

/* One file of the disk queue. */
struct segment {
    struct list node;
    struct spool_position start; /* of its first record; the file is named after it */
    size_t size;                 /* bytes in all */
    size_t written;              /* bytes that are in the file */
    struct list blocks;          /* the remaining bytes, which wait in memory */
    bool unsynced;               /* it has been written to since its last sync began */
};

struct store {
    struct output *output;
    const char *folder;
    uint64_t quota;
    struct disk_thread *data_thread; /* writes, reads and removes segments */
    struct disk_thread *sync_thread; /* syncs and saves checkpoints, so that those delay no write */
    struct list segments;            /* oldest first */
    uint64_t size;                   /* bytes of all segments */
    size_t unwritten;                /* bytes of all blocks */

    struct spool_position written;        /* the end of what is in files */
    struct spool_position synced;         /* the end of what is synced */
    struct spool_position syncing_to;     /* what `synced` becomes if the sync under way succeeds */
    struct spool_position sync_failed_to; /* a sync has failed up to here, and no later sync repairs that */
    bool disk_full;                       /* the last write failed for lack of space */
    bool failing;                         /* the last write failed for any reason */
    mono_ms write_at, sync_at;            /* the earliest times for the next write and the next sync */
    struct log_limit error_log, damage_log;

    struct store_reader {
        struct segment *segment;
        size_t fetched; /* the offset in the segment at which `input` ends */
        struct buffer input;
        size_t used;      /* bytes at the start of `input` that are done with */
        mono_ms retry_at; /* after a lack of memory or file descriptors */
    } reader;

    /* The jobs that are under way. Each job is allocated when it is submitted. */
    struct write_job *writing;
    struct read_job *reading;
    bool syncing, saving; /* a segment, and the checkpoint */
};

/* Finds the segments, and restores the domains and templates that they need into the output. `checkpoint`
 * receives the saved checkpoint, corrected by what the segments show. It blocks, and returns false if the
 * folder cannot be used. */
MUST_USE bool store_open(struct store *store, struct checkpoint *checkpoint, struct problem *problem);

/* Waits for the helper threads, syncs the files and frees the store's memory. Unwritten blocks are lost. A
 * store without segments leaves no file behind. */
void store_close(struct store *store);

/* Blocks until both helper threads have finished their jobs. */
void store_wait(struct store *store);

/* Adds `bytes`, which hold the records from `start` to `end`, to the newest segment or to a new one. The
 * store takes the buffer's memory and leaves the buffer empty. Without memory it returns false, and the
 * caller keeps the bytes. */
MUST_USE bool store_append(struct store *store, struct buffer *bytes, struct spool_position start,
                           struct spool_position end, bool new_segment);

/* Starts the writes and syncs that are due. */
void store_run(struct store *store);

/* Returns when the next write is due, or MONO_NEVER. */
mono_ms store_deadline(const struct store *store);

/* Removes the oldest segment, which must exist. Returns false while that segment is being written, or
 * without memory. */
MUST_USE bool store_remove_oldest(struct store *store);

/* Starts to write the checkpoint, and returns its size in bytes. Do not call it while `saving` is set. */
size_t store_save_checkpoint(struct store *store, const struct checkpoint *checkpoint);

enum store_result { STORE_MESSAGE, STORE_WAIT, STORE_END };

/* Reads the next intact message, which is valid until the next call. After STORE_WAIT, try again when a
 * disk job has finished. STORE_END means that all appended bytes have been read. */
enum store_result store_read(struct store *store, struct spool_message *message);

/* Moves the reader past all that has been appended. */
void store_skip_to_end(struct store *store);

/* Returns the oldest segment, or NULL. */
static inline struct segment *store_oldest(const struct store *store)
{
    return LIST_FIRST_ITEM(&store->segments, struct segment, node);
}

/* Returns the segment after this one, or NULL. */
static inline struct segment *store_next(const struct store *store, const struct segment *segment)
{
    return LIST_NEXT_ITEM(&store->segments, segment, struct segment, node);
}

/* The rest is only for spool_store.c and spool_reading.c. */

/* Bytes of a segment that wait to be written. */
struct block {
    struct list node;
    size_t offset;             /* in the segment */
    struct spool_position end; /* after its last record */
    struct buffer bytes;
};

struct store_path {
    char text[4096];
};

/* Returns the path of the segment whose first record is at `start`. */
struct store_path store_segment_path(const struct store *store, struct spool_position start);

/* Returns the path of the checkpoint, which lies beside the segments. */
struct store_path store_checkpoint_path(const struct store *store);

/* Appends an empty segment to the list, but makes no file. Returns NULL without memory. */
struct segment *store_add_segment(struct store *store, struct spool_position start);

/* Moves the reader to the start of the next segment, or to no segment after the last. */
void store_leave_segment(struct store *store);
