/* What the listeners and outlets of one event loop work with. It outlives them. */
#pragma once

#include "weir/daemon/common/shared_state.h"

#include <ev.h>

struct workplace {
    struct ev_loop *loop;
    struct instant now;  /* whoever wakes keeps it current */
    size_t index, count; /* among the workers */
    struct disk *disk;
    ev_io disk_bell;
    struct state_writer writer;
    const struct state_dir *state; /* may be NULL */
    struct commons *commons;
};

/* Makes the loop and what writes files for it. */
void workplace_init(struct workplace *place, size_t index, size_t count);
void workplace_end(struct workplace *place);
