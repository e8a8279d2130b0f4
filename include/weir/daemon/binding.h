/* What the router keeps with each incoming domain and template. Shared by its files only. */
#pragma once

#include "weir/daemon/router.h"
#include "weir/policy/matcher.h"
#include "weir/policy/plan.h"

struct entrance {
    struct router *router;
    size_t listener;
    uint64_t unrouted[KIND_COUNT];
};

struct router {
    struct arena arena;
    const struct config *config;
    struct output *const *outputs;
    const struct instant *now;
    struct entrance *entrances;    /* by listener */
    struct route_counters *routes; /* by route */
    uint64_t *taken;               /* by output: the records of the batch that it has already got */
    struct route *untouched;       /* by output: a route to it without steps */
    struct buffer scratch;
    struct log_limit list_log;
};

enum { PINNED_MAX = 16 };

/* One incoming domain on its way to one output. */
struct feed {
    struct feed *next;
    size_t output;
    struct out_domain *domain;
    /* A sampling rate holds for as long as its exporter is there, even if its template goes. */
    struct out_template *pinned[PINNED_MAX];
    size_t pinned_count;
    uint64_t hidden_generation; /* of the incoming domain, when its data-less templates were last exported */
};

/* One template under one route: how its records are made, and their template at each of the outputs. */
struct form {
    const struct route *route;
    bool compiled;
    struct recipe *recipe; /* NULL if the steps leave no field */
    bool has_references;   /* fields that hold a template ID or a domain ID */
    bool may_hide_ids;     /* vendors' fields of variable length, which could be lists */
    struct out_template **formats;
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

/* binding.c: each makes what is missing, and gives NULL or false without memory or room. */
struct binding *binding_get(const struct entrance *entrance, struct in_template *source);
struct form *list_form_get(struct in_template *source, const struct route *route);
struct feed *feed_get(struct router *router, struct in_domain *domain, size_t output);
MUST_USE bool form_compile(struct form *form, struct in_template *source, bool in_list);

/* `slot` is the output's place in the route's `to`. The form must have a recipe. */
struct out_template *form_format(struct router *router, struct form *form, struct in_template *source,
                                 size_t slot);

void binding_template_gone(void *owner, struct in_template *gone);
void binding_domain_gone(void *owner, struct in_domain *gone);

/* Records of one template, under one route, on their way to one output. */
struct passage {
    const struct entrance *entrance;
    struct in_template *source;
    struct form *form;
    size_t slot;
    struct out_template *format;
};

/* references.c: queues records that hold lists or IDs, which must become the output's. */
void pass_with_references(const struct passage *passage, const struct batch *batch, uint64_t mask);

/* router.c */
void passage_push(const struct passage *passage, struct bytes records, size_t count);
void passage_refuse(const struct passage *passage, enum drop reason, size_t count);
