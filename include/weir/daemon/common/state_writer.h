/* Replaces and removes files of the state_dir on a background thread, in the order of the calls. */
#pragma once

#include "weir/base/buffer.h"
#include "weir/base/disk.h"
#include "weir/base/log.h"

struct state_writer {
    struct disk_thread *thread;
    size_t backlog; /* roughly the bytes that wait to be written */
    struct log_limit error_log;
};

/* Replaces the file at `path` with `content`, or removes it if `content` is NULL. It takes over the bytes and
 * leaves the buffer empty; if memory runs out, it does nothing. A `durable` file is synced to disk. A failed
 * write is logged, and removes the old file unless that is `durable`. */
void state_write(struct state_writer *writer, const char *path, struct buffer *content, bool durable);
