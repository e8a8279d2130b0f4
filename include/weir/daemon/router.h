/* Takes the listeners' records through the routes into the outputs. What a template needs for that is
 * worked out at its first record and kept with it. Touches no socket and no clock. */
#pragma once

#include "weir/config/config.h"
#include "weir/egress/output.h"
#include "weir/ingest/ingest.h"

struct route_counters {
    uint64_t passed, hidden; /* flow records */
    uint64_t unreadable_lists;
};

struct router;

/* `outputs` are in the configuration's order. The owner keeps `*now` current. */
struct router *router_new(const struct config *config, struct output *const *outputs,
                          const struct instant *now);

/* Every ingest must have finished. */
void router_free(struct router *router);

struct ingest_sink router_sink(struct router *router, size_t listener);
const struct route_counters *router_route_counters(const struct router *router, size_t route);

/* Records that no route took or hid. */
uint64_t router_unrouted(const struct router *router, size_t listener, enum record_kind kind);
