/* Writes and removes files of the state_dir without blocking the event loop. */
#include "weir/daemon/common/state_writer.h"

#include "weir/base/files.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

enum { JOB_COST = 4096 };

struct write_job {
    struct disk_job job;
    struct state_writer *writer;
    struct buffer content;
    bool removes, durable;
    int error;
    char path[];
};

/* Runs on the disk thread. */
static void write_file(struct disk_job *job)
{
    struct write_job *write = (struct write_job *)job;
    if (write->removes)
        write->error = unlink(write->path) < 0 && errno != ENOENT ? errno : 0;
    else
        write->error = write->content.failed
                           ? ENOMEM
                           : file_replace(write->path, buffer_bytes(&write->content), write->durable);

    /* Remove the outdated file, or weir would trust it after a restart. */
    if (write->error && !write->durable)
        unlink(write->path);
}

/* Runs on the event loop, after write_file. */
static void file_written(struct disk_job *job)
{
    struct write_job *write = (struct write_job *)job;
    if (write->error)
        log_limited(&write->writer->error_log, clock_now().mono, LOG_LEVEL_WARN, "state_dir",
                    "cannot write %s: %s", write->path, strerror(write->error));
    write->writer->backlog -= JOB_COST + write->content.len;
    buffer_free(&write->content);
    free(write);
}

void state_write(struct state_writer *writer, const char *path, struct buffer *content, bool durable)
{
    struct write_job *write = malloc(sizeof *write + strlen(path) + 1);
    if (!write)
        return;
    *write = (struct write_job){
        {.work = write_file, .done = file_written}, writer, .removes = !content, .durable = durable};
    if (content) {
        write->content = *content;
        *content = (struct buffer){0};
    }
    memcpy(write->path, path, strlen(path) + 1);
    writer->backlog += JOB_COST + write->content.len;
    disk_submit(writer->thread, &write->job);
}
