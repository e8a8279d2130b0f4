/* All that workers share beside the configuration: the registries of outgoing numbers, and each queue's
 * quotas.
 *
 * Only the main thread acquires and saves; any thread may release. */
#pragma once

#include "daemon/common/state_dir.h"
#include "weir/egress/output.h"

#include <stdatomic.h>

/* What the outlets of one queue share. */
struct shared_output {
    struct template_ids *template_ids;
    struct registry *sources; /* of a prefix as `source`; else NULL */
    struct {
        _Atomic uint64_t memory, disk;
    } used[WORKERS_MAX];
};

struct shared_state;

/* Without a state_dir, nothing is loaded or saved. */
struct shared_state *shared_state_new(const struct state_dir *state);
void shared_state_free(struct shared_state *shared_state);

struct registry *shared_state_domains(const struct shared_state *shared_state);
struct shared_output *shared_output_acquire(struct shared_state *shared_state,
                                            const struct output_config *output);
void shared_output_release(struct shared_output *shared);

/* Writes what has changed, and frees the shares that nobody holds. */
void shared_state_save(struct shared_state *shared_state, struct state_writer *writer);
