/* What the router keeps with each incoming domain and template. Shared by its files only. */
#pragma once

#include "weir/policy/match/matcher.h"
#include "weir/policy/plan.h"
#include "weir/route/router.h"

struct route_input {
    struct router *router;
    size_t listener;
};

struct router {
    struct arena arena;
    const struct config *config;
    struct output *const *outputs;
    const struct instant *now;
    struct route_input *inputs;            /* by listener */
    struct route_counters *routes;         /* by route */
    uint64_t *taken;                       /* by output: the records of the batch that it has already got */
    struct route_state *route_states;      /* by route */
    struct route_aggregator **aggregators; /* by route: its aggregators, or NULL */
    struct route_state *untouched;         /* by output: a route to it without steps */
    mono_ms flush_at;
    struct router_watcher watcher;
    struct buffer scratch, resent_record;
    const size_t *new_indices;
    bool resending_options; /* options that a collector has already are left out */
    struct log_limit list_log, flush_log, rate_log, string_log;
};

enum { PINNED_MAX = 16 };

/* One incoming domain on its way to one output. */
struct domain_map {
    struct domain_map *next;
    size_t output;
    struct origin origin;
    struct out_domain *domain;
    bool wanted;                            /* by a route of the present configuration */
    uint32_t stated_rate;                   /* by the latest bare options record, ours or the exporter's */
    struct out_template *rate_templates[3]; /* of ours: the bare one, and those of a sampler and a selector */
    struct described {
        uint32_t sampler, rate;
    } samplers[8];
    /* A sampling rate holds for as long as its exporter is there, even if its template goes. */
    struct out_template *pinned[PINNED_MAX];
    size_t evictions;
    uint64_t hidden_generation; /* of the incoming domain, when its data-less templates were last exported */
};

/* One template under one route: how its records are made, and their template at each of the outputs. */
struct route_plan {
    struct route_state *route_state;
    bool compiled, in_list;
    struct plan plan;
    struct origin origin;
    bool has_references; /* fields that hold a template ID or a domain ID */
    bool may_hide_ids;   /* vendors' fields of variable length, which could be lists */
    bool states_bare_rate;
    struct route_plan_output {
        struct domain_map *domain_map;
        struct out_template *out_template, *anonymization_template;
        bool stamps;
    } * outputs; /* by the output's place in the route's `to` */
};

struct candidate_route {
    struct matcher matcher;
    struct route_plan route_plan;
};

/* A template that lists name. */
struct list_plan {
    struct list_plan *next;
    struct route_plan route_plan;
};

struct template_routes {
    bool candidates_known;
    size_t candidate_count;
    struct candidate_route *candidates; /* the routes that can match */
    struct list_plan *list_plans;
};

/* Records of one template, under one route, on their way to one output. */
struct route_job {
    const struct route_input *input;
    struct in_template *in_template;
    struct route_plan *route_plan;
    size_t slot; /* the output's place in the route's `to` */
    struct destination destination;
};

/* binding.c: each makes what is missing, and gives NULL or false without memory or room. */
struct template_routes *template_routes_get(const struct route_input *input, struct in_template *in_template);
struct route_plan *list_plan_get(struct in_template *in_template, struct route_state *route_state);
MUST_USE bool route_plan_compile(struct route_plan *route_plan, struct in_template *in_template,
                                 enum plan_use use);
struct route_job route_job_of(const struct route_input *input, struct in_template *in_template,
                              struct route_plan *route_plan, size_t slot);

/* The form must be compiled. For a template it must also have a recipe. */
struct domain_map *route_job_domain_map(const struct route_job *job);
struct out_template *route_job_out_template(struct route_job *job);

void domain_map_free(struct domain_map *domain_map);
void template_routes_free(struct template_routes *template_routes);
void router_template_gone(struct in_template *gone);
void router_domain_gone(struct in_domain *gone);

/* succession.c */
void router_take_over_domain(void *owner, struct in_domain *domain);

/* references.c: queues records that hold lists or IDs, which must become the output's. */
void pass_with_references(const struct route_job *job, const struct batch *batch, uint64_t mask);

/* notices.c; the first two return their records' template, or NULL, for the caller to release */
struct out_template *generate_anonymization_options(struct destination about, const struct plan *plan);
struct out_template *generate_flow_keys_options(struct destination about, uint64_t keys);
/* States the rate of the first flow in `mask`, if need be, and returns all in `mask` that share it. */
uint64_t generate_rate_options(const struct route_job *job, struct domain_map *domain_map,
                               const struct batch *batch, uint64_t mask);
void note_exporters_rate(const struct route_job *job, struct domain_map *domain_map,
                         const struct batch *batch, uint64_t mask);

/* aggregation.c */
void route_aggregator_add(struct router *router, size_t route);
void route_aggregator_free(struct router *router, size_t route);
void pass_to_aggregator(const struct route_job *job, const struct batch *batch, uint64_t mask);

/* router.c; the first mends what the plan has just written, and counts that with what its lists had */
void fix_utf8(const struct destination *destination, const struct plan *plan, uint8_t *records, size_t size,
              size_t in_lists);
void deliver(const struct destination *destination, struct bytes records, size_t count);
void route_job_refuse(const struct route_job *job, enum drop reason, size_t count);
