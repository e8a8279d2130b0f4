/* One event loop with its own listeners, router and outputs, reading a configuration that it shares. */
#pragma once

#include "weir/daemon/keyring.h"
#include "weir/daemon/numbering.h"

struct worker;

/* Binds every listener. NULL with the cause. All arguments must outlive the worker. */
struct worker *worker_new(struct ev_loop *loop, const struct config *config, const struct keyring *keyring,
                          struct numbering *numbering, struct problem *problem);

/* Before the loop runs, and as the final user: takes in what the folder holds, and keeps it current. */
MUST_USE bool worker_remember(struct worker *worker, struct state_dir *state, struct problem *problem);

/* Stops listening, and breaks the loop once the queues are empty or shutdown_timeout has passed.
 * A second call breaks it at once. */
void worker_stop(struct worker *worker);

/* After the loop: drops what is left, and logs the totals. */
void worker_finish(struct worker *worker);
void worker_free(struct worker *worker);
