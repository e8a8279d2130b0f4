/* The router takes the listeners' records through the routes into the outputs. It works out what a template
 * needs at that template's first record. It touches no socket and no clock, so the daemon and `weir try` both
 * run it. */
#pragma once

#include "weir/config/config.h"
#include "weir/egress/output.h"
#include "weir/ingest/ingest.h"
#include "weir/wire/record/json.h"

/* Each flow record that a route matches is counted as passed, sampled_out, aggregated or hidden. */
struct route_counters {
    uint64_t passed, sampled_out, aggregated, hidden;
    uint64_t unreadable_lists, withheld_fields, early_flushes, unscaled, fixed_strings;
};

static inline uint64_t route_matched(const struct route_counters *counters)
{
    return counters->passed + counters->sampled_out + counters->aggregated + counters->hidden;
}

struct router;

/* Where some records go, and how the output sees their exporter. */
struct destination {
    struct router *router;
    size_t route, output;
    struct out_template *out_template;
    const struct ip_address *exporter; /* as the route lets it be seen; NULL for aggregates */
    const struct peer *peer;           /* as it really is; NULL for aggregates */
    const struct dictionary *exporter_types;
    const struct domain_context *context; /* of the incoming domain; NULL for aggregates */

    /* The rest is for the router itself. */
    const struct transform *stamps; /* NULL, or what the output adds to the records after the steps */
    struct stamp_values {
        const struct ip_address *exporter;
        double rate; /* of the flows, after the steps; set only if the stamps or a watcher need it */
        uint64_t export_ms;
    } values;
    struct domain_map *rates_go_to; /* NULL unless the records are the exporter's statements about rates */
};

/* Both functions give the `_` keys of a record's JSON. The result is valid during the watcher's call. */
struct json_meta json_meta_of_received(struct in_template *in_template, const struct dictionary *site);
struct json_meta json_meta_of_destination(const struct destination *destination);

/* A watcher sees records before and after the routes, for `weir try` and `weir tap`. Either call may be NULL.
 */
struct router_watcher {
    void (*received)(void *owner, struct in_template *in_template, const struct batch *batch);
    void (*delivered)(void *owner, const struct destination *destination, struct bytes records);
    void *owner;
};

/* Makes a router. `outputs` are in the configuration's order, and the owner keeps `*now` current.
 * All arguments must outlive the router. */
struct router *router_new(const struct config *config, struct output *const *outputs,
                          const struct instant *now);

/* Frees the router, or does nothing for NULL. No ingest may still hold a domain of this router. */
void router_free(struct router *router);

/* Returns the sink through which the ingest of this listener hands its records to the router. */
struct ingest_sink router_sink(struct router *router, size_t listener);

/* Replaces the router's watcher. */
void router_watch(struct router *router, struct router_watcher watcher);

/* Queues the aggregates whose interval has ended by `due_by`. MONO_NEVER queues all of them. */
void router_flush(struct router *router, mono_ms due_by);

/* Returns when router_flush is next due, or MONO_NEVER. */
mono_ms router_deadline(const struct router *router);

/* Returns when the last aggregation interval that may hold the listener's records ends, or 0 if none does. */
mono_ms router_last_flush(const struct router *router, size_t listener);

/* Appends a pointer to each output that a route leads to from the listener. */
void router_list_outputs(const struct router *router, size_t listener, struct buffer *out);

const struct route_counters *router_route_counters(const struct router *router, size_t route);

#define NO_NEW_INDEX SIZE_MAX

/* Makes `router` the successor of `former` at a reload. For each output of the former router, `new_indices`
 * holds its index in the new one, or NO_NEW_INDEX. The array and the former router must stay until every
 * ingest has handed its domains over. */
void router_replace(struct router *router, struct router *former, const size_t *new_indices);

/* An output, and the ID that a domain has there. */
struct outgoing {
    size_t output;
    uint32_t domain;
};

/* Appends a struct outgoing for each output that the domain's records have reached. */
void router_list_outgoing(const struct router *router, const struct in_domain *domain, struct buffer *out);
