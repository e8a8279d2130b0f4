/* Takes the listeners' records through the routes into the outputs. What a template needs for that is
 * worked out at its first record and kept with it. Touches no socket and no clock. */
#pragma once

#include "weir/config/config.h"
#include "weir/egress/output.h"
#include "weir/ingest/ingest.h"
#include "weir/wire/record/json.h"

/* The first four are the outcomes of the flow records that a route matched. */
struct route_counters {
    uint64_t passed, sampled_out, aggregated, hidden;
    uint64_t unreadable_lists, withheld_fields, early_flushes, unscaled, fixed_strings;
};

static inline uint64_t route_matched(const struct route_counters *counters)
{
    return counters->passed + counters->sampled_out + counters->aggregated + counters->hidden;
}

struct router;

/* Records as an output gets them. */
struct destination {
    struct router *router;
    size_t route, output;
    struct out_template *out_template;
    const struct ip_address *exporter; /* as the route lets it be seen; NULL for aggregates */
    const struct peer *peer;           /* as it really is; NULL for aggregates */
    const struct dictionary *exporter_types;
    const struct ip_address *stamp; /* to append to each record, or NULL */
    const struct layout *layout;    /* with a stamp: of the records before it */
};

/* For showing records. They stay valid while the batch or the delivery does. */
struct json_meta json_meta_of_received(struct in_template *in_template, const struct dictionary *site);
struct json_meta json_meta_of_destination(const struct destination *destination);

/* Either may be NULL. */
struct router_watcher {
    void (*received)(void *owner, struct in_template *in_template, const struct batch *batch);
    void (*delivered)(void *owner, const struct destination *destination, struct bytes records);
    void *owner;
};

/* `outputs` are in the configuration's order. The owner keeps `*now` current. */
struct router *router_new(const struct config *config, struct output *const *outputs,
                          const struct instant *now);

/* Every ingest must have finished. */
void router_free(struct router *router);

struct ingest_sink router_sink(struct router *router, size_t listener);
void router_watch(struct router *router, struct router_watcher watcher);

/* Sends on the aggregates whose interval has ended by then; all of them for MONO_NEVER. */
void router_flush(struct router *router, mono_ms due_by);
mono_ms router_deadline(const struct router *router);

/* When the last of the aggregates that may hold a listener's records ends; 0 if there is none. */
mono_ms router_last_flush(const struct router *router, size_t listener);

/* Appends a pointer to each output that a route leads to from the listener. */
void router_list_outputs(const struct router *router, size_t listener, struct buffer *out);

const struct route_counters *router_route_counters(const struct router *router, size_t route);

/* For a reload. `heirs` has, for each output of the former router, its index in this one, or NO_NEW_INDEX.
 * `heirs` and the former router must stay until every ingest has handed its domains over. */
#define NO_NEW_INDEX SIZE_MAX
void router_replace(struct router *router, struct router *former, const size_t *new_indices);

/* Appends a struct outgoing for each output that the domain's records have reached. */
struct outgoing {
    size_t output;
    uint32_t domain;
};

void router_list_outgoing(const struct router *router, const struct in_domain *domain, struct buffer *out);
