/* The running mediator. Its main thread has the signals, the admin socket, HTTP and reloads; workers have the
 * records. */
#pragma once

#include "daemon/worker/worker.h"

struct daemon_options {
    struct config_source source;
    struct log_config log; /* each overrides the configuration's, unless it is negative */
};

struct daemon {
    struct daemon_options options;
    struct worker_env env;
    struct loaded_config *loaded;
    struct state_dir *state;
    struct worker *workers[WORKERS_MAX];
    size_t worker_count;
    struct admin *admin;
    struct http *http;
    struct instant started_at;
    struct reload_history reloads;
    bool stopping;
    ev_signal signals[3];
    ev_async worker_ended;
    ev_timer tick;
};

/* Runs until a signal ends it. Takes over the setup. False, with the cause, if it cannot start. */
MUST_USE bool daemon_run(const struct daemon_options *options, struct loaded_config *loaded,
                         struct problem *problem);

/* NULL without memory. `*held` gets the microseconds for which workers waited. */
struct status *daemon_status(struct daemon *daemon, bool with_exporters, int64_t *held);
void daemon_hold(struct daemon *daemon);
void daemon_release(struct daemon *daemon);

/* The first takes NULL. The second is for a setup that has just come into force, and logs its warnings too.
 */
void daemon_configure_log(const struct daemon_options *options, const struct config *config);
void daemon_adopt_log(const struct daemon *daemon);

/* reload.c. The cause of a failure is in daemon->reloads. */
enum reload_result { RELOAD_DONE, RELOAD_FAILED, RELOAD_BAD_FILE };
enum reload_result daemon_reload(struct daemon *daemon);

/* change.c: the way from the running configuration, or from none, to another. The workers must be held.
 * All that can fail comes first; then the change is committed, or else abandoned, which frees it too. */
struct config_change *config_change_new(struct daemon *daemon, struct loaded_config *loaded);
MUST_USE bool config_change_bind(struct config_change *change, struct problem *problem);
MUST_USE bool config_change_prepare_folders(const struct daemon *daemon, const struct config *config,
                                            struct problem *problem);
void config_change_commit(struct config_change *change);
void config_change_abandon(struct config_change *change);

/* service_manager.c: tells systemd, if it listens. */
void service_notify(const char *state);
void service_notify_reloading(void);
