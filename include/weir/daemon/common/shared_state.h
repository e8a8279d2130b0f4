/* All that workers share beside the configuration: the registries of outgoing numbers, and each queue's
 * quotas.
 *
 * Only the main thread acquires and saves; any thread may release. */
#pragma once

#include "weir/daemon/common/state_dir.h"
#include "weir/egress/output.h"

#include <stdatomic.h>

/* What the outlets of one queue share. */
struct share {
    struct template_ids *template_ids;
    struct registry *sources; /* of a prefix as `source`; else NULL */
    struct {
        _Atomic uint64_t memory, disk;
    } used[WORKERS_MAX];
};

struct commons;

/* Without a state_dir, nothing is loaded or saved. */
struct commons *commons_new(const struct state_dir *state);
void commons_free(struct commons *commons);

struct registry *commons_domains(const struct commons *commons);
struct share *commons_acquire(struct commons *commons, const struct output_config *output);
void share_release(struct share *share);

/* Writes what has changed, and frees the shares that nobody holds. */
void commons_save(struct commons *commons, struct state_writer *writer);
