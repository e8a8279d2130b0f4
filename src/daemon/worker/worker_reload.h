/* Moves a worker from one configuration to the next. Nothing here can fail.
 *
 * worker_apply_config makes the switch at once. Two things then go on in the worker's own loop. Each incoming
 * domain is handed over from the old router to the new one. Outputs that are no longer configured as they
 * were "leave": they get no more records, and send what they have queued. */
#pragma once

#include "daemon/worker/worker.h"

/* Puts `loaded` into force, and takes a reference to it. The worker must be held or not yet started, and the
 * previous hand-over must be complete. It takes over `listeners`, which are bound and in the configuration's
 * order, and frees each running listener that is not among them. */
void worker_apply_config(struct worker *worker, struct loaded_config *loaded,
                         struct listener *const *listeners);

/* Continues the hand-over for about `duration`, or to its end with MONO_NEVER. At the end it frees the old
 * router. */
void worker_catch_up(struct worker *worker, mono_ms duration);

/* Finishes and frees a leaving output. Its counts go to the output that replaced it, or else to the log. */
void worker_remove_output(struct worker *worker, struct worker_output *worker_output);

/* Returns the index of the configured output that replaces a leaving one, or NO_NEW_INDEX. */
size_t worker_find_new_index(const struct worker *worker, const struct worker_output *worker_output);

/* Frees the router and the arrays, but not the listeners and outputs, and leaves all zeros. */
void worker_config_free(struct worker_config *worker_config);
