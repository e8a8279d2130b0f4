/* Keeps a UDP listener's templates and options in a folder, one file for each domain. */
#pragma once

#include "weir/daemon/common/worker_env.h"
#include "weir/ingest/ingest.h"

/* Takes the files of this worker's exporters, and removes those of them that are of no use any more. */
void template_store_load(const char *folder, struct ingest *ingest, const struct worker_env *env,
                         const char *who);

/* Writes what has changed, as far as the writer keeps up or, with `all`, to the end. */
void template_store_save(const char *folder, struct ingest *ingest, struct state_writer *writer, bool all);
