/* The folder in which one daemon keeps what must outlive it. docs/reference/state.md has its layout. */
#pragma once

#include "weir/base/disk.h"
#include "weir/base/log.h"
#include "weir/config/config.h"

struct state_dir;

/* Before root is dropped: makes the folder for the configured user, and locks it. NULL with the cause. */
struct state_dir *state_dir_open(const struct config *config, struct problem *problem);
void state_dir_close(struct state_dir *state);

struct state_path {
    char text[4096];
};

/* The path of `name` in a part of the folder, such as "templates". */
struct state_path state_dir_path(const struct state_dir *state, const char *part, const char *name);

/* Each worker has a folder of its own for a disk queue. */
struct state_path state_dir_queue(const struct state_dir *state, const struct output_config *output,
                                  size_t worker);

/* Warns of disk queues that the configuration does not have. */
void state_dir_warn_of_orphans(const struct state_dir *state, const struct config *config);

/* Replaces and removes files in the background, in order. */
struct state_writer {
    struct disk_thread *thread;
    size_t backlog; /* about the bytes that wait */
    struct log_limit error_log;
};

/* Takes over the content; with NULL, removes the file. */
void state_write(struct state_writer *writer, const char *path, struct buffer *content, bool durable);
