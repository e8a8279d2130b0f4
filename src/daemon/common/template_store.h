/* Saves a UDP listener's templates and options records in a folder, one file for each domain, so that
 * decoding goes on at once after a restart. */
#pragma once

#include "weir/daemon/common/worker_env.h"
#include "weir/ingest/ingest.h"

/* Restores the files of this worker's exporters into `ingest`, and removes those that cannot be restored.
 * `who` names the listener in the log. */
void template_store_load(const char *folder, struct ingest *ingest, const struct worker_env *env,
                         const char *who);

/* Writes the domains that have changed. It stops while the writer's backlog is large, unless `all` is set; a
 * later call writes the rest. */
void template_store_save(const char *folder, struct ingest *ingest, struct state_writer *writer, bool all);
