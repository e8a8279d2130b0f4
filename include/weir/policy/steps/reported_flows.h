/* Remembers what exporters have already reported, so that `aggregate` counts no traffic and no flow twice. It
 * lasts from interval to interval, and through a reload. Two kinds of exporter need it:
 *
 * - A Cisco ASA reports the traffic of a connection in updates, and then all of it again in the teardown.
 * - A deltaFlowCount of 0 continues an earlier flow (RFC 7015 5.2.1), but an EdgeRouter sends 0 in every
 * flow. So a 0 is believed only from an exporter that has also sent another number. */
#pragma once

#include "weir/wire/context/context.h"

struct reported_flows;

/* Returns NULL without memory. When it would need more than `memory` bytes, it forgets what is oldest. */
struct reported_flows *reported_flows_new(size_t memory);

/* Frees it, or does nothing for NULL. */
void reported_flows_free(struct reported_flows *reported);

/* Moves all that `former` remembers to `reported`, which must still be empty. */
void reported_flows_take_over(struct reported_flows *reported, struct reported_flows *former);

/* Who reports flows, and to which of the route's outputs. Each output has its own sums. */
struct flow_reporter {
    struct exporter_domain exporter;
    size_t slot;
};

/* Returns whether a deltaFlowCount of 0 from this reporter is true. It first learns from the batch. */
bool reported_flows_trust_zero(struct reported_flows *reported, const struct flow_reporter *reporter,
                               const struct batch *batch);

/* Returns whether the records of a layout are a firewall's events, whose counters may repeat earlier ones. */
bool layout_has_connection_events(const struct layout *layout);

/* Notes the events in `mask`, and returns those whose connection has been reported before. `records` is a
 * copy of all records of the batch. In it, each teardown keeps only the traffic that no update has reported.
 */
uint64_t reported_flows_note_events(struct reported_flows *reported, const struct flow_reporter *reporter,
                                    const struct batch *batch, uint64_t mask, uint8_t *records);
