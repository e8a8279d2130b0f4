/* The folder in which one daemon keeps what must outlive it. docs/state.md has its layout. */
#pragma once

#include "weir/base/disk.h"
#include "weir/base/log.h"
#include "weir/config/config.h"

struct state_dir;

/* Before root is dropped: makes the folder for the configured user, and locks it. NULL with the cause. */
struct state_dir *state_dir_open(const struct config *config, struct problem *problem);
void state_dir_close(struct state_dir *state);

/* The path of `name` in a part of the folder, such as "queues"; for a mirror's queue, with its collector. It
 * lasts as long as the folder is open. */
const char *state_dir_path(struct state_dir *state, const char *part, const char *name,
                           const char *collector);

/* Warns of disk queues whose paths nobody has asked for. */
void state_dir_warn_of_orphans(const struct state_dir *state);

/* Replaces and removes files in the background, in order. */
struct state_writer {
    struct disk_thread *thread;
    size_t backlog; /* about the bytes that wait */
    struct log_limit error_log;
};

/* Takes over the content; with NULL, removes the file. */
void state_write(struct state_writer *writer, const char *path, struct buffer *content, bool durable);
