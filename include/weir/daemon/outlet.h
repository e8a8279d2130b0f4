/* An output at work: it joins a queue to the links and probes of its collectors. */
#pragma once

#include "weir/daemon/keyring.h"
#include "weir/daemon/numbering.h"
#include "weir/egress/output.h"

/* What the outlets of one worker share; it outlives them. */
struct outlet_context {
    struct ev_loop *loop;
    const struct config *config;
    const struct keyring *keyring;
    const struct numbering *numbering;
    struct disk *disk;
    struct instant *now;
};

/* How the output of this index shapes its records; `name` is left for the caller. */
struct output_settings outlet_settings(const struct config *config, const struct numbering *numbering,
                                       size_t index);

struct outlet *outlet_new(const struct outlet_context *context, size_t index);
void outlet_free(struct outlet *outlet);
struct output *outlet_output(const struct outlet *outlet);

/* Opens its disk queue, if it has one. */
MUST_USE bool outlet_remember(struct outlet *outlet, struct state_dir *state, struct problem *problem);
void outlet_log_totals(const struct outlet *outlet);
