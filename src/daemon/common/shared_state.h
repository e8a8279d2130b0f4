/* All that the workers share, apart from the configuration: the registries of outgoing IDs and source
 * addresses, and how much of each queue's quota is in use.
 *
 * Only the main thread acquires and saves. Any thread may release. */
#pragma once

#include "daemon/common/state_dir.h"
#include "weir/daemon/common/state_writer.h"
#include "weir/egress/output.h"

#include <stdatomic.h>

/* What the worker_outputs of one queue share. */
struct shared_output {
    struct template_ids *template_ids;
    struct registry *sources; /* numbers the addresses if the key `source` is a prefix; else NULL */
    struct {
        _Atomic uint64_t memory, disk;
    } used[WORKERS_MAX]; /* in bytes; each worker writes its own entry, and reads all */
};

struct shared_state;

/* Loads the registry of domain IDs from `state`. If `state` is NULL, nothing is ever loaded or saved. */
struct shared_state *shared_state_new(const struct state_dir *state);

/* Frees everything without saving it. The workers must have been freed. Accepts NULL. */
void shared_state_free(struct shared_state *shared_state);

/* Returns the registry of outgoing observation domain IDs, which all outputs use. */
struct registry *shared_state_domains(const struct shared_state *shared_state);

/* Returns the rate marks of all outputs, or NULL without a state_dir. */
struct rate_marks *shared_state_rate_marks(const struct shared_state *shared_state);

/* Takes a reference to the shared part of the output's queue, and creates it for the first caller. */
struct shared_output *shared_output_acquire(struct shared_state *shared_state,
                                            const struct output_config *output);

/* Drops a reference. The main thread frees the memory later, in shared_state_save. */
void shared_output_release(struct shared_output *shared);

/* Writes the registries that have changed, and frees each shared_output that has no reference left. */
void shared_state_save(struct shared_state *shared_state, struct state_writer *writer);
