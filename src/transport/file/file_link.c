/* Writes an output to rotating files. Each file is a session, and so starts with templates and options. */
#include "transport/file/file_link.h"

#include "transport/file/file_series.h"
#include "weir/base/disk.h"
#include "weir/base/log.h"
#include "weir/transport/net/errors.h"
#include "weir/transport/net/watchers.h"

#include <errno.h>
#include <stdlib.h>

enum { PENDING_MAX = 4 << 20 };

enum file_state { FILE_CLOSED, FILE_OPENING, FILE_OPEN, FILE_ROTATING };

/* The thread's part of the link. */
struct errand {
    struct disk_job job;
    struct file_series series;
    struct buffer bytes;
    bool opens, completes;
    int error;
};

struct file_link {
    struct link link;
    struct ev_loop *loop;
    struct link_settings settings;
    struct disk_thread *thread;
    struct errand errand;
    bool stale; /* the errand is for a session that has been closed */
    enum file_state state;
    struct buffer pending;
    uint64_t size; /* of the file, with what is pending */
    bool has_data; /* until then there is no file, and the announcements wait */
    uint64_t taken, acknowledged, errand_end;
    ev_timer rotation;
};

static void run_errand(struct disk_job *job)
{
    struct errand *errand = (struct errand *)job;
    errand->error = errand->bytes.len ? file_series_write(&errand->series, buffer_bytes(&errand->bytes)) : 0;
    int error =
        errand->completes || errand->opens || errand->error ? file_series_complete(&errand->series) : 0;
    errand->error = errand->opens ? file_series_open(&errand->series) : errand->error ? errand->error : error;
}

static void send_errand(struct file_link *file)
{
    struct errand *errand = &file->errand;
    bool writes = file->has_data && file->pending.len;
    if (errand->job.busy || (file->state == FILE_OPEN && !writes) ||
        (file->state == FILE_CLOSED && errand->series.fd < 0))
        return;
    struct buffer spare = errand->bytes;
    buffer_clear(&spare);
    errand->bytes = writes ? file->pending : spare;
    file->pending = writes ? spare : file->pending;
    errand->opens = file->state == FILE_OPENING;
    errand->completes = file->state != FILE_OPEN;
    file->errand_end = file->taken;
    file->stale = file->state == FILE_CLOSED;
    disk_submit(file->thread, &errand->job);
}

static void start_afresh(struct file_link *file, enum file_state state)
{
    file->state = state;
    file->size = 0;
    file->has_data = false;
    buffer_clear(&file->pending);
    ev_timer_stop(file->loop, &file->rotation);
}

static void errand_done(struct disk_job *job)
{
    struct file_link *file = CONTAINER_OF(job, struct file_link, errand.job);
    struct link *link = &file->link;
    const struct errand *errand = &file->errand;
    enum link_event event = errand->opens ? LINK_OPENED : errand->completes ? LINK_RENEWED : LINK_WRITABLE;
    if (file->stale) {
        if (errand->error)
            log_warn("cannot complete the file %s in %s: %s", errand->series.name, errand->series.folder,
                     errno_label(errand->error).text);
        send_errand(file);
        return;
    }
    if (errand->error) {
        link_break(link, "%s",
                   errand->error == ENOENT
                       ? "its unfinished file or its folder was removed, with the records in it"
                       : errno_label(errand->error).text);
        link->notify(link->owner, link, LINK_BROKEN);
        return;
    }
    file->acknowledged = file->errand_end;
    if (event != LINK_WRITABLE)
        start_afresh(file, FILE_OPEN);
    send_errand(file);
    link->notify(link->owner, link, event);
}

static void on_rotation(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    struct file_link *file = CONTAINER_OF(timer, struct file_link, rotation);
    file->state = FILE_ROTATING;
    send_errand(file);
}

static void file_open(struct link *link)
{
    struct file_link *file = (struct file_link *)link;
    file->taken = file->acknowledged = 0;
    start_afresh(file, FILE_OPENING);
    send_errand(file);
}

/* A file takes one message of data however large it is by then, or announcements alone could fill each. */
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
        send_errand(file);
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
    start_afresh(file, FILE_CLOSED);
    send_errand(file);
}

static void file_free(struct link *link)
{
    struct file_link *file = (struct file_link *)link;
    file_close(link, true);
    disk_thread_free(file->thread);
    buffer_free(&file->pending);
    buffer_free(&file->errand.bytes);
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
        .errand = {.job = {.work = run_errand, .done = errand_done},
                   .series = {.folder = settings->url->text + settings->url->path, .fd = -1}},
    };
    ev_init(&file->rotation, on_rotation);
    return &file->link;
}
