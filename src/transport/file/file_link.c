/* The link that writes an output to rotating files. Each file is a session, and so starts with the templates
 * and options.
 *
 * The event loop collects messages in `pending`. A disk thread of the link's own makes all file system calls,
 * one task at a time. */
#include "transport/file/file_link.h"

#include "transport/file/file_series.h"
#include "weir/base/disk.h"
#include "weir/base/log.h"
#include "weir/transport/net/errors.h"
#include "weir/transport/net/watchers.h"

#include <errno.h>
#include <stdlib.h>

/* The link takes no more messages while this many bytes wait for the disk thread. */
enum { PENDING_MAX = 4 << 20 };

enum file_state { FILE_CLOSED, FILE_OPENING, FILE_OPEN, FILE_ROTATING };

/* The work for the disk thread. While job.busy is set, the event loop must not touch the other members. */
struct file_task {
    struct disk_job job; /* must be first */
    struct file_series series;
    struct buffer bytes; /* the messages to write */
    bool opens;          /* prepare the folder for a new session */
    bool completes;      /* complete the file after the write */
    int error;           /* the result: 0 or an error number */
};

struct file_link {
    struct link link;
    struct ev_loop *loop;
    struct link_settings settings;
    struct disk_thread *thread;
    struct file_task task;
    bool stale; /* the task belongs to a session that has been closed */
    enum file_state state;
    struct buffer pending; /* the messages for the next task */
    uint64_t size;         /* of the file, including what is not yet written */
    /* Whether the session has had a message with data. Until then there is no file, and the templates and
     * options wait in `pending`. */
    bool has_data;
    uint64_t taken;        /* the bytes taken from the owner since the link opened */
    uint64_t acknowledged; /* how many of those the link is done with */
    uint64_t task_end;     /* the value of `taken` when the task was submitted */
    ev_timer rotation;
};

/* Runs on the disk thread. It also completes the file after a failed write, and before it opens the
 * folder. */
static void run_task(struct disk_job *job)
{
    struct file_task *task = (struct file_task *)job;
    task->error = task->bytes.len ? file_series_write(&task->series, buffer_bytes(&task->bytes)) : 0;
    int error = task->completes || task->opens || task->error ? file_series_complete(&task->series) : 0;
    task->error = task->opens ? file_series_open(&task->series) : task->error ? task->error : error;
}

/* Gives the disk thread the pending messages, and the work that the state calls for. Does nothing if there is
 * no work, or if the thread is busy; on_task_done then calls it again. */
static void submit_task(struct file_link *file)
{
    struct file_task *task = &file->task;
    bool writes = file->has_data && file->pending.len;
    if (task->job.busy || (file->state == FILE_OPEN && !writes) ||
        (file->state == FILE_CLOSED && task->series.fd < 0))
        return;
    struct buffer spare = task->bytes;
    buffer_clear(&spare);
    task->bytes = writes ? file->pending : spare;
    file->pending = writes ? spare : file->pending;
    task->opens = file->state == FILE_OPENING;
    task->completes = file->state != FILE_OPEN;
    file->task_end = file->taken;
    file->stale = file->state == FILE_CLOSED;
    disk_submit(file->thread, &task->job);
}

/* Enters `state` with nothing collected for the next file. */
static void reset_file(struct file_link *file, enum file_state state)
{
    file->state = state;
    file->size = 0;
    file->has_data = false;
    buffer_clear(&file->pending);
    ev_timer_stop(file->loop, &file->rotation);
}

/* Runs on the event loop, and tells the owner the result of the task. */
static void on_task_done(struct disk_job *job)
{
    struct file_link *file = CONTAINER_OF(job, struct file_link, task.job);
    struct link *link = &file->link;
    const struct file_task *task = &file->task;
    enum link_event event = task->opens ? LINK_OPENED : task->completes ? LINK_RENEWED : LINK_WRITABLE;
    if (file->stale) {
        if (task->error)
            log_warn("cannot complete the file %s in %s: %s", task->series.name, task->series.folder,
                     errno_label(task->error).text);
        submit_task(file);
        return;
    }
    if (task->error) {
        link_break(link, "%s",
                   task->error == ENOENT
                       ? "its unfinished file or its folder was removed, with the records in it"
                       : errno_label(task->error).text);
        link->notify(link->owner, link, LINK_BROKEN);
        return;
    }
    file->acknowledged = file->task_end;
    if (event != LINK_WRITABLE)
        reset_file(file, FILE_OPEN);
    submit_task(file);
    link->notify(link->owner, link, event);
}

static void on_rotation(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    struct file_link *file = CONTAINER_OF(timer, struct file_link, rotation);
    file->state = FILE_ROTATING;
    submit_task(file);
}

static void file_open(struct link *link)
{
    struct file_link *file = (struct file_link *)link;
    file->taken = file->acknowledged = 0;
    reset_file(file, FILE_OPENING);
    submit_task(file);
}

/* A file always takes its first message with data, even if that makes it too large. Otherwise the templates
 * and options alone could fill every file. */
static size_t file_send(struct link *link, struct message_run messages)
{
    struct file_link *file = (struct file_link *)link;
    size_t count = 0;
    for (; count < messages.count && file->state == FILE_OPEN &&
           (!file->has_data || file->pending.len < PENDING_MAX);
         count++) {
        const struct message_info *info = &messages.infos[count];
        if (file->has_data && file->size + info->length > file->settings.rotate.size) {
            file->state = FILE_ROTATING;
            break;
        }
        /* Files rotate at multiples of the interval on the wall clock. */
        if (info->has_data && !file->has_data)
            timer_restart(file->loop, &file->rotation,
                          file->settings.rotate.interval -
                              clock_now().wall_ms % file->settings.rotate.interval);
        buffer_put(&file->pending, messages.data, info->length);
        messages.data += info->length;
        file->size += info->length;
        file->taken += info->length;
        file->has_data |= info->has_data;
        file->acknowledged = file->has_data ? file->acknowledged : file->taken;
    }
    if (file->pending.failed)
        link_break(link, "out of memory");
    else
        submit_task(file);
    return count;
}

static struct link_progress file_progress(struct link *link)
{
    return (struct link_progress){.acknowledged = ((struct file_link *)link)->acknowledged,
                                  .answering = true};
}

static void file_close(struct link *link, bool orderly)
{
    (void)orderly;
    struct file_link *file = (struct file_link *)link;
    file->stale = true;
    reset_file(file, FILE_CLOSED);
    submit_task(file);
}

static void file_free(struct link *link)
{
    struct file_link *file = (struct file_link *)link;
    file_close(link, true);
    disk_thread_free(file->thread);
    buffer_free(&file->pending);
    buffer_free(&file->task.bytes);
    free(file);
}

struct link *file_link(struct ev_loop *loop, const struct link_settings *settings)
{
    static const struct link_ops ops = {
        .open = file_open,
        .send = file_send,
        .progress = file_progress,
        .close = file_close,
        .free = file_free,
    };
    struct file_link *file = malloc(sizeof *file);
    if (!file)
        return NULL;
    *file = (struct file_link){
        .link = {.ops = &ops,
                 .message_size = size_min(settings->rotate.size / 8, UINT16_MAX),
                 .message_limit = UINT16_MAX},
        .loop = loop,
        .settings = *settings,
        .thread = disk_thread_new(settings->disk),
        .task = {.job = {.work = run_task, .done = on_task_done},
                 .series = {.folder = settings->url->text + settings->url->path, .fd = -1}},
    };
    ev_init(&file->rotation, on_rotation);
    return &file->link;
}
