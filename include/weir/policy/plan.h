/* A route's steps, compiled for one template. */
#pragma once

#include "weir/policy/route_state.h"
#include "weir/wire/record/transform.h"

/* Which steps apply. All but flows see only `remove` and `anonymize`, and options the change of rate. */
enum plan_use {
    PLAN_RECORDS,    /* flows up to any aggregate step, or options */
    PLAN_IN_LIST,    /* records and values inside lists */
    PLAN_AGGREGATES, /* the steps after aggregate */
};

/* All zeros is no plan. */
struct plan {
    struct transform *transform; /* NULL if the steps leave no field; it runs with a struct list_context */
    struct field_work *works;    /* by field of the result; NULL if none is anonymised or restated */
    size_t withheld;             /* fields of each record that anonymize removed */
    uint32_t *strings;           /* the indices of the result's strings, in order */
    size_t string_count;
};

/* False without memory. */
MUST_USE bool plan_compile(struct plan *plan, struct route_state *route_state, struct layout *layout,
                           enum plan_use use, const struct dictionary *exporter_types);
void plan_free(struct plan *plan);

/* RFC 6235's number for how a field of the result was anonymised, or 0. */
uint16_t plan_technique(const struct plan *plan, size_t field);

/* Equal for plans that anonymise the same places by the same techniques; `seed` if there are none. */
uint64_t plan_hash_techniques(const struct plan *plan, uint64_t seed);

/* RFC 7011 6.1.6. Makes the strings of records that the recipe has written well-formed UTF-8, in place, and
 * returns how many were not. Those inside lists are done by plan_rewrite_list. */
size_t plan_fix_utf8(const struct plan *plan, uint8_t *records, size_t size);

/* How the records of a template that a list names leave through one output. */
struct sub_plan {
    const struct plan *plan;
    uint16_t template_id;
};

struct list_context {
    struct route_state *route_state;
    const struct dictionary *exporter_types;
    /* False if the template is unknown or cannot be exported. */
    bool (*resolve)(void *owner, uint16_t template_id, struct sub_plan *plan);
    void *owner;
    unsigned depth;
    uint64_t unreadable; /* lists that lost content because it could not be read */
    uint64_t withheld, fixed_strings;
};

/* Rewrites a list with the output's template IDs, and with the route's `remove` and `anonymize` applied. */
rewrite_fn plan_rewrite_list;
