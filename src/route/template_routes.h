/* What the router keeps with each incoming domain and template. Shared by its files only. */
#pragma once

#include "weir/policy/match/matcher.h"
#include "weir/policy/plan.h"
#include "weir/route/router.h"

struct entrance {
    struct router *router;
    size_t listener;
};

struct router {
    struct arena arena;
    const struct config *config;
    struct output *const *outputs;
    const struct instant *now;
    struct entrance *entrances;    /* by listener */
    struct route_counters *routes; /* by route */
    uint64_t *taken;               /* by output: the records of the batch that it has already got */
    struct runner *runners;        /* by route */
    struct pool **pools;           /* by route: its aggregators, or NULL */
    struct runner *untouched;      /* by output: a route to it without steps */
    mono_ms flush_at;
    struct router_watcher watcher;
    struct buffer scratch, restated;
    const size_t *heirs;
    bool restating; /* options that a collector has already are left out */
    struct log_limit list_log, flush_log, rate_log, string_log;
};

enum { PINNED_MAX = 16 };

/* One incoming domain on its way to one output. */
struct feed {
    struct feed *next;
    size_t output;
    struct origin origin;
    struct out_domain *domain;
    bool wanted;                          /* by a route of the present configuration */
    uint32_t stated_rate;                 /* by the latest bare options record, ours or the exporter's */
    struct out_template *rate_formats[3]; /* of ours: the bare one, and those of a sampler and a selector */
    struct described {
        uint32_t sampler, rate;
    } samplers[8];
    /* A sampling rate holds for as long as its exporter is there, even if its template goes. */
    struct out_template *pinned[PINNED_MAX];
    size_t evictions;
    uint64_t hidden_generation; /* of the incoming domain, when its data-less templates were last exported */
};

/* One template under one route: how its records are made, and their template at each of the outputs. */
struct form {
    struct runner *runner;
    bool compiled, in_list;
    struct plan plan;
    struct origin origin;
    bool has_references; /* fields that hold a template ID or a domain ID */
    bool may_hide_ids;   /* vendors' fields of variable length, which could be lists */
    bool states_bare_rate;
    struct form_outlet {
        struct feed *feed;
        struct out_template *format, *notice;
        bool stamps;
    } * outlets; /* by the output's place in the route's `to` */
};

struct lane {
    struct matcher matcher;
    struct form form;
};

/* A template that lists name. */
struct list_form {
    struct list_form *next;
    struct form form;
};

struct binding {
    bool lanes_known;
    size_t lane_count;
    struct lane *lanes; /* the routes that can match */
    struct list_form *list_forms;
};

/* Records of one template, under one route, on their way to one output. */
struct passage {
    const struct entrance *entrance;
    struct in_template *source;
    struct form *form;
    size_t slot; /* the output's place in the route's `to` */
    struct delivery delivery;
};

/* binding.c: each makes what is missing, and gives NULL or false without memory or room. */
struct binding *binding_get(const struct entrance *entrance, struct in_template *source);
struct form *list_form_get(struct in_template *source, struct runner *runner);
MUST_USE bool form_compile(struct form *form, struct in_template *source, enum plan_use use);
struct passage passage_of(const struct entrance *entrance, struct in_template *source, struct form *form,
                          size_t slot);

/* The form must be compiled. For a template it must also have a recipe. */
struct feed *passage_feed(const struct passage *passage);
struct out_template *passage_format(struct passage *passage);

void feed_free(struct feed *feed);
void binding_free(struct binding *binding);
void binding_template_gone(struct in_template *gone);
void binding_domain_gone(struct in_domain *gone);

/* succession.c */
void succession_take_over(void *owner, struct in_domain *domain);

/* references.c: queues records that hold lists or IDs, which must become the output's. */
void pass_with_references(const struct passage *passage, const struct batch *batch, uint64_t mask);

/* notices.c; the first two return their records' template, or NULL, for the caller to release */
struct out_template *notice_anonymization(struct delivery about, const struct plan *plan);
struct out_template *notice_keys(struct delivery about, uint64_t keys);
/* States the rate of the first flow in `mask`, if need be, and returns all in `mask` that share it. */
uint64_t notice_rate(const struct passage *passage, struct feed *feed, const struct batch *batch,
                     uint64_t mask);
void notice_exporters_rate(const struct passage *passage, struct feed *feed, const struct batch *batch,
                           uint64_t mask);

/* aggregation.c */
void pools_add(struct router *router, size_t route);
void pools_free(struct router *router, size_t route);
void pass_to_pool(const struct passage *passage, const struct batch *batch, uint64_t mask);

/* router.c; the first mends what the plan has just written, and counts that with what its lists had */
void mend_strings(const struct delivery *delivery, const struct plan *plan, uint8_t *records, size_t size,
                  size_t in_lists);
void deliver(const struct delivery *delivery, struct bytes records, size_t count);
void passage_refuse(const struct passage *passage, enum drop reason, size_t count);
