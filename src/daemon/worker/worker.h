/* One thread and event loop, with its own listeners, router and outlets.
 *
 * The main thread touches a worker only while it holds it: the worker then waits inside its loop. */
#pragma once

#include "weir/daemon/worker/listener.h"
#include "daemon/worker/tap.h"
#include "daemon/worker/worker_output.h"

/* What one configuration makes of a worker. */
struct worker_config {
    struct arena arena;
    struct loaded_config *loaded;
    struct listener **listeners; /* these three go by the configuration's indices */
    struct worker_output **worker_outputs;
    struct output **outputs;
    struct router *router;
};

struct worker {
    struct worker_env env;
    struct worker_config worker_config;
    struct worker_config former; /* without a setup once every domain has been handed over */
    struct list leaving;         /* outlets that get no more records, and drain */
    struct tap_point taps;

    ev_prepare before_sleep;
    ev_timer alarm, tick;
    mono_ms alarm_at;
    mono_ms stop_by; /* MONO_NEVER while running */

    pthread_t thread;
    pthread_mutex_t lock;
    pthread_cond_t changed;
    ev_async call;
    bool started, running, wanted, held;
    struct ev_loop *main_loop;
    ev_async *ended;
};

struct worker *worker_new(size_t index, size_t count);

/* It must have been stopped, if it was started. */
void worker_free(struct worker *worker);

/* `ended` is sent to the main loop when the thread ends. */
MUST_USE bool worker_start(struct worker *worker, struct ev_loop *main_loop, ev_async *ended,
                           struct problem *problem);
void worker_hold(struct worker *worker);
void worker_release(struct worker *worker);

/* Stops listening; the thread ends once the queues are empty or shutdown_timeout has passed, or at a second
 * call. */
void worker_stop(struct worker *worker);

/* Waits for the thread, then spools or drops what is left. */
void worker_finish(struct worker *worker);
void worker_add_status(struct worker *worker, struct status *status);

/* rewiring.c. Takes over `listeners`, which are bound and in the configuration's order; others are freed. */
void worker_apply_config(struct worker *worker, struct loaded_config *loaded,
                         struct listener *const *listeners);

/* Goes on with the hand-over, for about that long or, with MONO_NEVER, to its end. */
void worker_catch_up(struct worker *worker, mono_ms duration);

/* Ends a leaving outlet, and passes its counts on. */
void worker_remove_output(struct worker *worker, struct worker_output *worker_output);

/* The index of the present outlet that its counts belong to, or NO_NEW_INDEX. */
size_t worker_find_new_index(const struct worker *worker, const struct worker_output *worker_output);
void worker_config_free(struct worker_config *worker_config);
