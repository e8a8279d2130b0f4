/* The state of the main thread, and the operations that daemon.c offers on it to reloads, the admin socket
 * and the HTTP server. Only the main thread may use any of this. */
#pragma once

#include "daemon/status/status.h"
#include "weir/daemon/common/worker_env.h"
#include "weir/daemon/daemon.h"

struct daemon {
    struct daemon_options options;
    struct worker_env env;        /* the main thread's own loop and file writer */
    struct loaded_config *loaded; /* the configuration in force */
    struct state_dir *state;      /* NULL without a state_dir */
    struct worker *workers[WORKERS_MAX];
    size_t worker_count;
    struct admin *admin; /* NULL without an admin socket */
    struct http *http;   /* NULL without an HTTP server */
    struct instant started_at;
    struct reload_history reloads;
    bool stopping;
    ev_signal signals[3];
    ev_async worker_ended;
    ev_timer tick;
};

/* Takes a snapshot of the daemon, holding one worker at a time. The caller frees it with status_free. Returns
 * NULL if memory runs out. Raises `*held` to the longest time for which a worker had to wait, in
 * microseconds. */
struct status *daemon_status(struct daemon *daemon, bool with_exporters, int64_t *held);

/* Holds all workers at once (see worker_hold). No record moves until daemon_release. */
void daemon_hold(struct daemon *daemon);

/* Lets all workers go on after daemon_hold. */
void daemon_release(struct daemon *daemon);

/* Applies the log settings of the configuration in force, and logs its warnings. Call it at the start and
 * after a reload. */
void daemon_apply_log_config(const struct daemon *daemon);
