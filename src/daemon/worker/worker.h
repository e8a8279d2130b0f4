/* A worker is one thread with an event loop, and with its own listeners, router and outputs. A record stays
 * in the worker that received it.
 *
 * The main thread may touch a running worker only while it holds it (worker_hold). The worker then waits
 * inside its loop, so its state needs no further lock. All functions here are for the main thread. */
#pragma once

#include "daemon/worker/tap.h"
#include "weir/daemon/common/worker_env.h"

struct status;

/* The parts of a worker that belong to one configuration. Listeners and outputs can pass from one
 * worker_config to the next; the router cannot. */
struct worker_config {
    struct arena arena; /* holds the arrays */
    struct loaded_config *loaded;
    struct listener **listeners;           /* indexed like config->listeners */
    struct worker_output **worker_outputs; /* indexed like config->outputs */
    struct output **outputs;               /* the output of each worker_output, for the router */
    struct router *router;
};

struct worker {
    struct worker_env env;
    struct worker_config current;
    /* After a reload, this keeps the old router until every domain has been handed over to the new one. At
     * other times its `loaded` is NULL. */
    struct worker_config previous;
    struct list leaving; /* struct worker_output: those that get no more records, and drain */
    struct tap_point taps;

    ev_prepare before_sleep;
    ev_timer alarm; /* wakes the loop for the next deadline of the router or an output */
    ev_timer tick;
    mono_ms alarm_at;
    mono_ms stop_by; /* MONO_NEVER until worker_stop */

    pthread_t thread;
    bool started; /* the thread exists and has not been joined */
    struct ev_loop *main_loop;
    ev_async *ended;

    ev_async hold_request;
    pthread_mutex_t lock;   /* guards the three flags below */
    pthread_cond_t changed; /* signals a change of them */
    bool running;           /* the thread has not left its loop yet */
    bool hold_wanted;       /* set from worker_hold until worker_release */
    bool held;              /* the thread is waiting for the release */
};

/* Creates worker number `index` of `count`. It has no configuration and no thread yet. */
struct worker *worker_new(size_t index, size_t count);

/* Finishes and frees the worker. If it was started, it must have been stopped. Accepts NULL. */
void worker_free(struct worker *worker);

/* Starts the thread. The worker must have a configuration. When the thread ends, it sends `ended` to
 * `main_loop`. */
MUST_USE bool worker_start(struct worker *worker, struct ev_loop *main_loop, ev_async *ended,
                           struct problem *problem);

/* Blocks until the worker waits inside its loop, or has ended. The caller may then use all of the worker's
 * state. Holds do not nest. */
void worker_hold(struct worker *worker);

/* Ends the hold. */
void worker_release(struct worker *worker);

/* Stops the listeners of a held worker. Its thread ends once the queues are empty or shutdown_timeout has
 * passed. A second call ends it without further waiting. */
void worker_stop(struct worker *worker);

/* Waits for the thread of a stopped worker, then spools or drops the records that are left. The counters stay
 * readable. */
void worker_finish(struct worker *worker);

/* Adds the counters of a held worker to the snapshot, which must be of the same configuration. */
void worker_add_status(struct worker *worker, struct status *status);
