/* The folder in which a daemon keeps what must survive a restart. docs/reference/state.md describes its
 * contents. */
#pragma once

#include "weir/config/config.h"

struct state_dir;

/* Creates the folder if it is missing, locks it against other daemons, and checks its format version. Call it
 * before root is dropped, so that a new folder can be given to the configured user. Returns NULL and sets
 * `problem` on failure. */
struct state_dir *state_dir_open(const struct config *config, struct problem *problem);

/* Unlocks the folder. Accepts NULL. */
void state_dir_close(struct state_dir *state);

struct state_path {
    char text[4096];
};

/* Returns the path of `name` in a part of the folder, such as "templates", or of the part itself if `name` is
 * NULL. The name is escaped, so any text is safe. */
struct state_path state_dir_path(const struct state_dir *state, const char *part, const char *name);

/* Returns the folder of the output's disk queue in one worker. Each worker has a folder of its own. */
struct state_path state_dir_queue(const struct state_dir *state, const struct output_config *output,
                                  size_t worker);

/* Logs a warning for each disk queue that holds files but is not in `config`. */
void state_dir_warn_of_unused_queues(const struct state_dir *state, const struct config *config);
