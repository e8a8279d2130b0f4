/* A route plan says what one route does with the records of one incoming template: how it rewrites them,
 * and which outgoing template they get at each of the route's outputs. */
#pragma once

#include "route/plan/domain_map.h"
#include "weir/policy/plan.h"

/* What a plan does with the fields in which a flow states its sampling rate. */
enum rate_fields {
    RATE_FIELDS_NONE,    /* the outgoing flows have none */
    RATE_FIELDS_COPIED,  /* they say what the incoming fields say, changed as the steps require */
    RATE_FIELDS_SET,     /* the policy gives their value */
    RATE_FIELDS_PARTIAL, /* some are gone, so the rest may give a wrong rate */
};

/* What must be written into the records for one output, beyond what its configuration says. */
struct stamp_needs {
    uint16_t exporter_len; /* of the exporter's address; 0 if the records have no exporter */
    /* Records have come whose field for the exporter is zero, and of the other address family. */
    bool other_family;
    bool rate; /* each flow must state its sampling rate */
};

struct route_plan {
    struct route_state *route_state;
    bool compiled;
    bool in_list; /* the plan is for records inside lists */
    struct plan plan;
    struct origin origin;
    struct exporter_domain shown_origin; /* for the origin record and `stamp_exporter`, after the steps */
    uint64_t serial;                     /* unique in the router, once a job has used the plan */
    bool has_references;                 /* some field holds a template ID or a domain ID */
    bool may_hide_ids;        /* some vendor's field has a variable length, so it could be a list */
    bool has_rate_statements; /* its options records state sampling rates */
    enum rate_fields rate_fields;
    struct route_plan_output {
        struct domain_map *domain_map;
        struct out_template *out_template, *anonymization_template;
        struct transform *stamps; /* NULL if the output gets the records as the steps leave them */
        struct stamp_needs needs;
        int other_family_field; /* the incoming field whose zeros would set `needs.other_family`, or -1 */
    } * outputs;                /* one for each entry of the route's `to` */
};

/* Compiles the route's steps for the template, unless that is already done. Returns false without memory. */
MUST_USE bool route_plan_compile(struct route_plan *route_plan, struct in_template *in_template,
                                 enum plan_use use);

/* Releases the outgoing template of one output, and frees its stamps. */
void route_plan_release_output(struct route_plan_output *plan_output);

/* Frees what the plan holds, and releases its outgoing templates. The plan need not be compiled. */
void route_plan_free(struct route_plan *route_plan);
