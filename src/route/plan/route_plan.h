/* A route plan says what one route does with the records of one incoming template: how it rewrites them,
 * and which outgoing template they get at each of the route's outputs. */
#pragma once

#include "route/plan/domain_map.h"
#include "weir/policy/plan.h"

struct route_plan {
    struct route_state *route_state;
    bool compiled;
    bool in_list; /* the plan is for records inside lists */
    struct plan plan;
    struct origin origin;
    bool has_references;   /* some field holds a template ID or a domain ID */
    bool may_hide_ids;     /* some vendor's field has a variable length, so it could be a list */
    bool states_bare_rate; /* its options records give one sampling rate for the whole domain */
    struct route_plan_output {
        struct domain_map *domain_map;
        struct out_template *out_template, *anonymization_template;
        bool stamps; /* weir appends the exporter's address to each record */
    } * outputs;     /* one for each entry of the route's `to` */
};

/* Compiles the route's steps for the template, unless that is already done. Returns false without memory. */
MUST_USE bool route_plan_compile(struct route_plan *route_plan, struct in_template *in_template,
                                 enum plan_use use);

/* Frees what the plan holds, and releases its outgoing templates. The plan need not be compiled. */
void route_plan_free(struct route_plan *route_plan);
