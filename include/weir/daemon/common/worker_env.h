/* What the listeners and outputs of one event loop work with: the loop, the time and the threads that write
 * files. It must outlive them. Each worker has one, and so do the main thread, `weir dump` and `weir
 * send`. */
#pragma once

#include "weir/base/clock.h"
#include "weir/base/disk.h"
#include "weir/daemon/common/state_writer.h"

#include <ev.h>

struct worker_env {
    struct ev_loop *loop;
    struct instant now; /* each callback that needs the time updates this first */
    size_t index;       /* of this worker, from 0 */
    size_t count;       /* of all workers */
    struct disk *disk;
    ev_io disk_wakeup; /* fires when a file operation has finished */
    struct state_writer writer;
    const struct state_dir *state;     /* NULL without a state_dir */
    struct shared_state *shared_state; /* NULL outside the daemon */
    /* The worker's listeners share these. They are indexed like the configuration's `exporters`, and are NULL
     * outside the daemon. */
    struct exporter_counters *exporter_counters;
};

/* Creates the loop and the file writer. `env` must not move afterwards. The caller sets `state` and
 * `shared_state`. */
void worker_env_init(struct worker_env *env, size_t index, size_t count);

/* Waits for pending file operations and for transports that are still closing, then destroys the loop. */
void worker_env_finish(struct worker_env *env);
