/* What the listeners and outlets of one event loop work with. It outlives them. */
#pragma once

#include "daemon/common/shared_state.h"

#include <ev.h>

struct worker_env {
    struct ev_loop *loop;
    struct instant now;  /* whoever wakes keeps it current */
    size_t index, count; /* among the workers */
    struct disk *disk;
    ev_io disk_wakeup;
    struct state_writer writer;
    const struct state_dir *state; /* may be NULL */
    struct shared_state *shared_state;
};

/* Makes the loop and what writes files for it. */
void worker_env_init(struct worker_env *env, size_t index, size_t count);
void worker_env_finish(struct worker_env *env);
