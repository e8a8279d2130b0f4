/* Writes, syncs and removes the files of the disk queue. Helper threads do the blocking work, except when
 * the store is closed. */
#include "egress/queue/spool_store.h"

#include "weir/base/files.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

/* Blocks are freed only when their job ends, so a long job would hold memory that new records need. */
enum { BLOCKS_PER_WRITE = 16, RETRY_MS = 500, SYNC_PAUSE_MS = 250 };

struct store_path store_segment_path(const struct store *store, struct spool_position start)
{
    struct store_path path;
    snprintf(path.text, sizeof path.text, "%s/%016" PRIx64 "-%016" PRIx64 ".ipfix", store->folder,
             start.of[KIND_FLOW], start.of[KIND_OPTIONS]);
    return path;
}

struct store_path store_checkpoint_path(const struct store *store)
{
    struct store_path path;
    snprintf(path.text, sizeof path.text, "%s/checkpoint", store->folder);
    return path;
}

struct segment *store_add_segment(struct store *store, struct spool_position start)
{
    struct segment *segment = calloc(1, sizeof *segment);
    if (!segment)
        return NULL;
    segment->start = start;
    list_init(&segment->blocks);
    list_append(&store->segments, &segment->node);
    if (!store->reader.segment)
        store->reader.segment = segment;
    return segment;
}

bool store_append(struct store *store, struct buffer *bytes, struct spool_position start,
                  struct spool_position end, bool new_segment)
{
    struct block *block = malloc(sizeof *block);
    struct segment *segment = !block        ? NULL
                              : new_segment ? store_add_segment(store, start)
                                            : LIST_LAST_ITEM(&store->segments, struct segment, node);
    if (!segment) {
        free(block);
        return false;
    }
    *block = (struct block){.offset = segment->size, .end = end, .bytes = *bytes};
    /* A block may wait for a long time, and only its length is counted, so it gives back its unused
     * capacity. */
    uint8_t *fitted = realloc(bytes->data, bytes->len);
    block->bytes.data = fitted ? fitted : block->bytes.data;
    *bytes = (struct buffer){0};
    list_append(&segment->blocks, &block->node);
    segment->size += block->bytes.len;
    store->size += block->bytes.len;
    store->unwritten += block->bytes.len;
    return true;
}

static void block_free(struct store *store, struct block *block)
{
    store->unwritten -= block->bytes.len;
    list_remove(&block->node);
    buffer_free(&block->bytes);
    free(block);
}

static void log_failure(struct store *store, const char *what, int error)
{
    log_limited(&store->error_log, store->output->now.mono, LOG_LEVEL_WARN, store->output->settings->name,
                "cannot %s in %s: %s", what, store->folder, strerror(error));
}

struct write_job {
    struct disk_job job;
    struct store *store;
    size_t count, done; /* parts in all, and parts that were written */
    int error;
    struct {
        struct segment *segment;
        struct block *block;
    } parts[BLOCKS_PER_WRITE];
};

/* Runs on the helper thread. A failed write leaves no part of a block in the file, since that space may be
 * needed for a whole block. */
static void write_blocks(struct disk_job *job)
{
    struct write_job *write = (struct write_job *)job;
    for (; write->done < write->count; write->done++) {
        const struct block *block = write->parts[write->done].block;
        struct store_path path = store_segment_path(write->store, write->parts[write->done].segment->start);
        int fd = open(path.text, O_WRONLY | O_CREAT | O_CLOEXEC | (block->offset ? 0 : O_TRUNC), 0600);
        write->error = fd < 0 ? errno : file_write_at(fd, buffer_bytes(&block->bytes), block->offset);
        if (fd >= 0 && write->error && ftruncate(fd, (off_t)block->offset) == 0 && !block->offset)
            unlink(path.text);
        if (fd >= 0)
            close(fd);
        if (write->error)
            return;
    }
}

static void write_blocks_done(struct disk_job *job)
{
    struct write_job *write = (struct write_job *)job;
    struct store *store = write->store;
    for (size_t i = 0; i < write->done; i++) {
        write->parts[i].segment->written += write->parts[i].block->bytes.len;
        write->parts[i].segment->unsynced = true;
        store->written = write->parts[i].block->end;
        block_free(store, write->parts[i].block);
    }
    store->failing = write->error;
    store->disk_full = write->error == ENOSPC || write->error == EDQUOT;
    store->write_at = write->error ? store->output->now.mono + RETRY_MS : 0;
    if (write->error)
        log_failure(store, "write the disk queue", write->error);
    store->writing = NULL;
    free(write);
}

/* Returns the oldest segment that has blocks, or NULL. Such segments are the last ones, so the search
 * starts at the end. */
static struct segment *first_unwritten(const struct store *store)
{
    struct segment *first = NULL;
    for (struct list *node = store->segments.previous;
         node != &store->segments && !list_empty(&CONTAINER_OF(node, struct segment, node)->blocks);
         node = node->previous)
        first = CONTAINER_OF(node, struct segment, node);
    return first;
}

/* Submits the oldest blocks that fit within the quota. If none fits, it sets a time to try again. */
static void start_write(struct store *store)
{
    assert(!store->writing);
    struct write_job *write = malloc(sizeof *write);
    if (!write)
        return;
    *write = (struct write_job){.job = {.work = write_blocks, .done = write_blocks_done}, .store = store};
    uint64_t size = store->size - store->unwritten;
    for (struct segment *segment = first_unwritten(store); segment; segment = store_next(store, segment)) {
        LIST_EACH (block, &segment->blocks, struct block, node) {
            if ((size += block->bytes.len) > store->quota || write->count == BLOCKS_PER_WRITE)
                break;
            write->parts[write->count].segment = segment;
            write->parts[write->count++].block = block;
        }
    }
    if (write->count) {
        disk_submit(store->data_thread, &(store->writing = write)->job);
    } else {
        store->write_at = store->output->now.mono + RETRY_MS;
        free(write);
    }
}

/* A job that syncs, removes or replaces one file. */
struct file_job {
    struct disk_job job;
    struct store *store;
    const char *what; /* for the log line "cannot WHAT in FOLDER" */
    bool *busy;       /* the store's flag that is set during the job, or NULL */
    int error;
    struct buffer content;
    struct store_path path;
};

/* A missing file is not logged, because a segment may be removed while its sync still waits. */
static void file_job_done(struct disk_job *job)
{
    struct file_job *file = (struct file_job *)job;
    if (file->error && file->error != ENOENT)
        log_failure(file->store, file->what, file->error);
    if (file->busy == &file->store->syncing && !file->error)
        file->store->synced = spool_position_latest(file->store->synced, file->store->syncing_to);
    else if (file->busy == &file->store->syncing && file->error != ENOENT)
        file->store->sync_failed_to = file->store->written;
    if (file->busy)
        *file->busy = false;
    buffer_free(&file->content);
    free(file);
}

/* Submits a copy of the job, which takes over `content`. Returns false without memory. */
static bool submit(struct disk_thread *thread, struct file_job job)
{
    struct file_job *file = malloc(sizeof *file);
    if (!file) {
        buffer_free(&job.content);
        return false;
    }
    *file = job;
    file->job.done = file_job_done;
    if (file->busy)
        *file->busy = true;
    disk_submit(thread, &file->job);
    return true;
}

/* Syncs the folder too, or a new file could lose its name when the host loses power. */
static void sync_file(struct disk_job *job)
{
    struct file_job *file = (struct file_job *)job;
    if (!(file->error = file_sync(file->path.text)))
        file->error = file_sync(file->store->folder);
}

static void remove_file(struct disk_job *job)
{
    struct file_job *file = (struct file_job *)job;
    file->error = unlink(file->path.text) < 0 ? errno : 0;
}

static void replace_file(struct disk_job *job)
{
    struct file_job *file = (struct file_job *)job;
    file->error =
        file->content.failed ? ENOMEM : file_replace(file->path.text, buffer_bytes(&file->content), true);
}

/* Returns the oldest segment that needs a sync, or NULL. Segments are written and synced in order, so the
 * search starts at the end and stops at a synced one. */
static struct segment *first_unsynced(const struct store *store)
{
    struct segment *first = NULL;
    for (struct list *node = store->segments.previous; node != &store->segments; node = node->previous) {
        struct segment *segment = CONTAINER_OF(node, struct segment, node);
        if (segment->written && !segment->unsynced)
            break;
        first = segment->unsynced ? segment : first;
    }
    return first;
}

void store_run(struct store *store)
{
    mono_ms now = store->output->now.mono;
    if (store->unwritten && !store->writing && now >= store->write_at)
        start_write(store);
    struct segment *segment = store->syncing || now < store->sync_at ? NULL : first_unsynced(store);
    if (!segment)
        return;
    const struct segment *next = store_next(store, segment);
    store->syncing_to = next && next->written ? next->start : store->written;
    segment->unsynced =
        !submit(store->sync_thread, (struct file_job){.job = {.work = sync_file},
                                                      .store = store,
                                                      .what = "sync the disk queue",
                                                      .busy = &store->syncing,
                                                      .path = store_segment_path(store, segment->start)});
    store->sync_at = next ? 0 : now + SYNC_PAUSE_MS;
}

mono_ms store_deadline(const struct store *store)
{
    return store->unwritten && !store->writing ? store->write_at : MONO_NEVER;
}

static void segment_free(struct store *store, struct segment *segment)
{
    LIST_EACH (block, &segment->blocks, struct block, node)
        block_free(store, block);
    store->size -= segment->size;
    list_remove(&segment->node);
    free(segment);
}

bool store_remove_oldest(struct store *store)
{
    assert(!list_empty(&store->segments));
    struct segment *segment = store_oldest(store);
    if (store->writing && store->writing->parts[0].segment == segment)
        return false;
    if (segment->written &&
        !submit(store->data_thread, (struct file_job){.job = {.work = remove_file},
                                                      .store = store,
                                                      .what = "remove a segment",
                                                      .path = store_segment_path(store, segment->start)}))
        return false;
    /* Removing a file frees space, so a failed write can be tried again at once. */
    if (segment->written) {
        store->disk_full = false;
        store->write_at = 0;
    }
    if (store->reader.segment == segment)
        store_leave_segment(store);
    segment_free(store, segment);
    return true;
}

size_t store_save_checkpoint(struct store *store, const struct checkpoint *checkpoint)
{
    assert(!store->saving);
    struct buffer content = {0};
    checkpoint_write(&content, store->output, checkpoint);
    submit(store->sync_thread, (struct file_job){.job = {.work = replace_file},
                                                 .store = store,
                                                 .what = "write the checkpoint",
                                                 .busy = &store->saving,
                                                 .content = content,
                                                 .path = store_checkpoint_path(store)});
    return content.len;
}

void store_wait(struct store *store)
{
    disk_thread_wait(store->data_thread);
    disk_thread_wait(store->sync_thread);
}

void store_close(struct store *store)
{
    store_wait(store);
    disk_thread_free(store->data_thread);
    disk_thread_free(store->sync_thread);
    if (list_empty(&store->segments))
        unlink(store_checkpoint_path(store).text);
    LIST_EACH (segment, &store->segments, struct segment, node) {
        if (segment->unsynced)
            file_sync(store_segment_path(store, segment->start).text);
        segment_free(store, segment);
    }
    file_sync(store->folder);
    buffer_free(&store->reader.input);
}
