/* The router's own state. The files of this layer share it; other layers see only router.h. */
#pragma once

#include "weir/policy/route_state.h"
#include "weir/route/router.h"
#include "weir/wire/context/rate_reader.h"

/* One listener's way into the router. It is the owner of that listener's ingest_sink. */
struct route_input {
    struct router *router;
    size_t listener;
};

struct router {
    struct arena arena;
    const struct config *config;
    struct output *const *outputs;
    const struct instant *now;
    struct route_input *inputs;            /* one for each listener */
    struct route_counters *routes;         /* one for each route */
    struct route_state *route_states;      /* one for each route */
    struct route_aggregator **aggregators; /* for each route, its list of aggregators or NULL */
    uint64_t *taken; /* for each output, the records of this batch that a route has taken for it */
    struct route_state *without_steps; /* for each output, a route to it that changes nothing */
    mono_ms flush_at;                  /* when the first aggregation interval ends */
    struct router_watcher watcher;
    struct buffer scratch, stamped;
    struct rate_cache rate_cache; /* for stated_rates.c */
    uint64_t plan_serial;
    const size_t *new_indices; /* see router_replace */
    bool resending_options;    /* true during a reload, which leaves out the options that collectors have */
    struct log_limit list_log, packet_log, flush_log, rate_log, string_log;
};
