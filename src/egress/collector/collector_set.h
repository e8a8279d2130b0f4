/* The collectors of an output. A reload can add and remove them while the queue stays. */
#pragma once

#include "weir/egress/output.h"

/* Adds the collectors that are new, updates the others, and ranks them all in the given order. Returns false
 * without memory. */
MUST_USE bool collector_set_configure(struct output *output, const struct collector_settings *collectors,
                                      size_t count);

/* Returns the collector with this link, or NULL. A NULL link finds a vacant slot. */
struct collector *collector_set_find(struct output *output, const struct link *link);
