/* The outputs of `weir try`. They have the daemon's settings, on links that discard everything. */
#pragma once

#include "weir/config/config.h"
#include "weir/egress/output.h"

struct try_outputs {
    struct output **items; /* one for each of the configuration's outputs */
    size_t count;
    struct registry *domains, **source_numbers;
};

/* Makes the outputs, with links that are already open. `arena` and `config` must outlive them. */
struct try_outputs try_outputs_open(const struct config *config, struct arena *arena, struct instant now);

/* Sends what is due. */
void try_outputs_run(struct try_outputs *outputs, struct instant now);

/* Withdraws unused templates and frees unused domains, as the daemon does each second. */
void try_outputs_tick(struct try_outputs *outputs, struct instant now);

/* Sends all that is still queued. */
void try_outputs_drain(struct try_outputs *outputs, struct instant now);

/* Frees the outputs. The router must have been freed. */
void try_outputs_close(struct try_outputs *outputs);
