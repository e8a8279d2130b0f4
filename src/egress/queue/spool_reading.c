/* Reads the files of the disk queue. At the start it restores what a restart needs, and blocks to do so.
 * After that it reads the messages in order, with a helper thread. */
#include "egress/queue/spool_store.h"
#include "weir/base/files.h"
#include "weir/base/network/peer.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

enum { READ_SIZE = 512 << 10, RETRY_MS = 500, FILE_MAX = 1 << 30 };

/* Reads a position from a name that store_segment_path made. Returns false for any other name. */
static bool parse_name(const char *name, struct spool_position *start)
{
    static const char digits[] = "0123456789abcdef";
    if (strspn(name, digits) != 16 || name[16] != '-' || strspn(name + 17, digits) != 16 ||
        strcmp(name + 33, ".ipfix") != 0)
        return false;
    *start = (struct spool_position){
        {[KIND_FLOW] = strtoull(name, NULL, 16), [KIND_OPTIONS] = strtoull(name + 17, NULL, 16)}};
    return true;
}

/* Lists the folder's segments in the store, oldest first. Returns 0 or an errno value. */
static int find_segments(struct store *store)
{
    struct buffer list = {0};
    int error = folder_prepare(store->folder, 0700);
    error = error ? error : folder_list(store->folder, &list);
    struct bytes names = buffer_bytes(&list);
    for (const char *name; !error && (name = names_next(&names));) {
        struct spool_position start;
        struct stat status;
        if (!parse_name(name, &start) || stat(store_segment_path(store, start).text, &status) < 0)
            continue;
        struct segment *segment = store_add_segment(store, start);
        if (!segment)
            out_of_memory();
        store->size += segment->size = segment->written = (size_t)status.st_size;
    }
    buffer_free(&list);
    return error;
}

/* Returns the saved checkpoint, or an empty one if the file is missing or damaged. */
static struct checkpoint load_checkpoint(struct store *store)
{
    struct store_path path = store_checkpoint_path(store);
    struct checkpoint checkpoint = {0};
    struct buffer file = {0};
    struct problem problem;
    if (!file_read(path.text, FILE_MAX, &file, &problem) ||
        !checkpoint_read(buffer_bytes(&file), store->output, &checkpoint)) {
        log_warn("%s: %s is missing or damaged; some records may be sent twice, or before their options",
                 store->output->settings->name, path.text);
        checkpoint_free(&checkpoint);
    }
    buffer_free(&file);
    return checkpoint;
}

/* Restores the segment's templates, and returns the position after its last intact message. Damage is
 * logged and counted later, when the reader gets there. */
static struct spool_position restore_segment(struct store *store, const struct segment *segment)
{
    struct spool_position end = segment->start;
    struct buffer file = {0};
    struct problem problem;
    if (!file_read(store_segment_path(store, segment->start).text, FILE_MAX, &file, &problem))
        log_warn("%s: %s", store->output->settings->name, problem.text);
    struct bytes rest = buffer_bytes(&file);
    for (struct spool_message message; spool_read(&rest, true, &message, &(size_t){0});)
        end = spool_restore_message(store->output, &message);
    buffer_free(&file);
    return end;
}

bool store_open(struct store *store, struct checkpoint *checkpoint, struct problem *problem)
{
    int error = find_segments(store);
    if (error)
        return FAIL(problem, "%s: cannot use %s: %s", store->output->settings->name, store->folder,
                    strerror(error));
    if (list_empty(&store->segments)) {
        unlink(store_checkpoint_path(store).text);
        return true;
    }

    /* Segments are removed before the checkpoint says so. All records before the oldest segment therefore
     * count as settled. */
    *checkpoint = load_checkpoint(store);
    checkpoint->cursor = spool_position_latest(checkpoint->cursor, store_oldest(store)->start);
    struct spool_position end = spool_position_latest(checkpoint->written, checkpoint->cursor);
    LIST_EACH (segment, &store->segments, struct segment, node) {
        const struct segment *next = store_next(store, segment);
        if (!next || !spool_position_reaches(checkpoint->written, next->start))
            end = spool_position_latest(end, restore_segment(store, segment));
    }
    store->written = checkpoint->written = end;

    /* A segment that was cut off before its first record has the name that the next segment needs, so it
     * is removed. */
    struct segment *last = LIST_LAST_ITEM(&store->segments, struct segment, node);
    if (spool_position_reaches(last->start, end)) {
        unlink(store_segment_path(store, last->start).text);
        store->size -= last->size;
        store->reader.segment = store->reader.segment == last ? NULL : store->reader.segment;
        list_remove(&last->node);
        free(last);
    }
    return true;
}

struct read_job {
    struct disk_job job;
    struct store *store;
    bool wanted; /* false once the reader has moved elsewhere */
    size_t offset, size;
    ssize_t got;
    int error;
    struct store_path path;
    uint8_t bytes[];
};

static void read_part(struct disk_job *job)
{
    struct read_job *read = (struct read_job *)job;
    int fd = open(read->path.text, O_RDONLY | O_CLOEXEC);
    read->got = fd < 0 ? -1 : pread(fd, read->bytes, read->size, (off_t)read->offset);
    read->error = read->got < 0 ? errno : 0;
    if (fd >= 0)
        close(fd);
}

/* Appends bytes to the reader's input, and moves `advance` bytes on in the segment. That is more than the
 * bytes if a part was unreadable. Without memory it does not move, so the part is fetched again. */
static void append_input(struct store_reader *reader, struct bytes bytes, size_t advance)
{
    buffer_cut(&reader->input, 0, reader->used);
    reader->used = 0;
    buffer_put(&reader->input, bytes.data, bytes.len);
    reader->fetched += reader->input.failed ? 0 : advance;
    reader->input.failed = false;
}

/* A lack of memory or file descriptors is temporary and must cost no record, so that read is tried again.
 * Any other part that cannot be read is skipped. */
static void read_part_done(struct disk_job *job)
{
    struct read_job *read = (struct read_job *)job;
    struct store *store = read->store;
    mono_ms now = store->output->now.mono;
    if (read->wanted && read->got < (ssize_t)read->size)
        log_limited(&store->damage_log, now, LOG_LEVEL_WARN, store->output->settings->name,
                    "cannot read %s: %s", read->path.text,
                    read->error ? strerror(read->error) : "it has been cut short");
    if (read->error == EMFILE || read->error == ENFILE || read->error == ENOMEM)
        store->reader.retry_at = now + RETRY_MS;
    else if (read->wanted)
        append_input(&store->reader, (struct bytes){read->bytes, read->got < 0 ? 0 : (size_t)read->got},
                     read->size);
    store->reading = NULL;
    free(read);
}

/* Gets the next bytes of the reader's segment. Returns true if they were in memory, and false if the
 * caller must wait for the disk. */
static bool fetch(struct store *store)
{
    struct store_reader *reader = &store->reader;
    const struct segment *segment = reader->segment;
    size_t before = reader->fetched;
    if (store->reading || store->output->now.mono < reader->retry_at)
        return false;
    LIST_EACH (block, &segment->blocks, struct block, node) {
        if (block->offset == before) {
            append_input(reader, buffer_bytes(&block->bytes), block->bytes.len);
            return reader->fetched > before;
        }
    }
    size_t size = size_min(segment->written - before, READ_SIZE);
    struct read_job *read = store->reading = malloc(sizeof *read + size);
    if (read) {
        *read = (struct read_job){.job = {.work = read_part, .done = read_part_done},
                                  .store = store,
                                  .wanted = true,
                                  .offset = before,
                                  .size = size,
                                  .path = store_segment_path(store, segment->start)};
        disk_submit(store->data_thread, &read->job);
    }
    return false;
}

static void move_reader(struct store *store, struct segment *segment, size_t offset)
{
    store->reader.segment = segment;
    store->reader.fetched = offset;
    store->reader.used = 0;
    buffer_free(&store->reader.input);
    if (store->reading)
        store->reading->wanted = false;
}

void store_leave_segment(struct store *store)
{
    assert(store->reader.segment);
    move_reader(store, store_next(store, store->reader.segment), 0);
}

void store_skip_to_end(struct store *store)
{
    struct segment *last = LIST_LAST_ITEM(&store->segments, struct segment, node);
    move_reader(store, last, last ? last->size : 0);
}

enum store_result store_read(struct store *store, struct spool_message *message)
{
    for (struct store_reader *reader = &store->reader; reader->segment;) {
        bool final = reader->fetched == reader->segment->size;
        struct bytes rest = reader->used ? bytes_skip(buffer_bytes(&reader->input), reader->used)
                                         : buffer_bytes(&reader->input);
        size_t damaged = 0;
        bool found = spool_read(&rest, final, message, &damaged);
        reader->used = reader->input.len - rest.len;
        if (damaged)
            log_limited(&store->damage_log, store->output->now.mono, LOG_LEVEL_WARN,
                        store->output->settings->name, "%s is torn or damaged; passed over %zu bytes",
                        store_segment_path(store, reader->segment->start).text, damaged);
        if (found)
            return STORE_MESSAGE;
        if (!final && !fetch(store))
            return STORE_WAIT;
        if (final && !store_next(store, reader->segment))
            break;
        if (final)
            store_leave_segment(store);
    }
    return STORE_END;
}
