/* Keeps a UDP listener's templates and options in a folder, one file for each domain. */
#pragma once

#include "weir/daemon/state_dir.h"
#include "weir/ingest/ingest.h"

/* Removes the files that are of no use any more. */
MUST_USE bool template_store_load(const char *folder, struct ingest *ingest, const char *who,
                                  struct problem *problem);

/* Writes what has changed, as far as the writer keeps up or, with `all`, to the end. */
void template_store_save(const char *folder, struct ingest *ingest, struct state_writer *writer, bool all);
