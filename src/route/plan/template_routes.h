/* The routes that can match the records of one incoming template. The router works them out at the
 * template's first record, and keeps them in the template's `user` pointer. */
#pragma once

#include "route/plan/route_plan.h"
#include "route/router_state.h"
#include "weir/policy/match/matcher.h"

struct candidate_route {
    struct matcher matcher;
    struct route_plan route_plan;
};

/* A plan for the template's records where they stand inside a list (RFC 6313). */
struct list_plan {
    struct list_plan *next;
    struct route_plan route_plan;
};

struct template_routes {
    bool candidates_known;
    size_t candidate_count;
    struct candidate_route *candidates; /* in the configuration's order */
    struct list_plan *list_plans;
};

/* Returns the template's candidate routes, whose plans are not compiled yet. Returns NULL without memory. */
struct template_routes *template_routes_get(const struct route_input *input, struct in_template *in_template);

/* Returns the compiled plan for the template's records inside lists. Returns NULL without memory. */
struct route_plan *list_plan_get(struct in_template *in_template, struct route_state *route_state);

void template_routes_free(struct template_routes *template_routes);

/* Frees the routes of a template that is ending. */
void template_routes_release(struct in_template *gone);
