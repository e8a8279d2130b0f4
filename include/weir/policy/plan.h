/* A route's steps, compiled for one template. */
#pragma once

#include "weir/policy/route.h"
#include "weir/wire/recipe.h"

enum plan_result { PLAN_READY, PLAN_NO_FIELDS, PLAN_NO_MEMORY };

/* `keep` and `set` act on flow records; options records, and records inside lists, see only `remove`,
 * except that a `set` of the sampling rate changes the rate that options state.
 * The recipe runs with a struct list_context. */
MUST_USE enum plan_result plan_compile(const struct route *route, struct layout *layout, bool in_list,
                                       struct recipe **recipe);

/* How the records of a template that a list names leave through one output. */
struct sub_plan {
    const struct recipe *recipe; /* NULL: the steps leave nothing of them */
    uint16_t template_id;
};

struct list_context {
    const struct route *route;
    /* False if the template is unknown or cannot be exported. */
    bool (*resolve)(void *owner, uint16_t template_id, struct sub_plan *plan);
    void *owner;
    unsigned depth;
    uint64_t unreadable; /* lists that lost content because it could not be read */
};

/* Rewrites a list with the output's template IDs, and without what the route removes. */
rewrite_fn plan_rewrite_list;
