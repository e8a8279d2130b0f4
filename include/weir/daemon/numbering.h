/* The registries of a configuration: one of domain IDs, and one for each output with a prefix as its source.
 */
#pragma once

#include "weir/daemon/state_dir.h"
#include "weir/egress/registry.h"

struct numbering;

struct numbering *numbering_new(const struct config *config);
void numbering_free(struct numbering *numbering);

struct registry *numbering_domains(const struct numbering *numbering);
struct registry *numbering_sources(const struct numbering *numbering, size_t output); /* or NULL */

void numbering_load(struct numbering *numbering, struct state_dir *state);

/* What has changed since; only after numbering_load. */
void numbering_save(struct numbering *numbering, struct state_writer *writer);
