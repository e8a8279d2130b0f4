/* A plan is a route's steps, compiled for one template. The steps decide everything once, at compile time,
 * and leave a transform that makes the outgoing records. */
#pragma once

#include "weir/policy/route_state.h"
#include "weir/wire/record/transform.h"

/* Which records a plan is for. This decides which steps apply, and through which of their operations. */
enum plan_use {
    PLAN_RECORDS,    /* flows, up to any aggregate step, or options records */
    PLAN_IN_LIST,    /* records inside RFC 6313 lists */
    PLAN_AGGREGATES, /* aggregates, from the step after `aggregate` on */
};

/* A zeroed struct is an empty plan, which may be freed. */
struct plan {
    struct transform *transform; /* NULL if the steps leave no field; its context is a struct list_context */
    struct field_work *works;    /* one for each outgoing field, or NULL if no field needs one */
    size_t withheld;             /* how many fields of each record were removed because they may be private */
    uint32_t *strings;           /* the indices of the outgoing string fields, in ascending order */
    size_t string_count;
};

/* Compiles the plan for records of `layout`. Without memory, it returns false and leaves the plan empty.
 * `route_state` must outlive the plan. `exporter_types` may be NULL. Unless `override_rate` is 0, it takes
 * the place of every rate that the records state. */
MUST_USE bool plan_compile(struct plan *plan, struct route_state *route_state, struct layout *layout,
                           enum plan_use use, const struct dictionary *exporter_types,
                           uint32_t override_rate);

/* Frees what the plan holds, and leaves it empty. */
void plan_free(struct plan *plan);

/* Returns the RFC 6235 anonymizationTechnique of an outgoing field, or 0 if the field is not anonymised. */
uint16_t plan_technique(const struct plan *plan, size_t field);

/* Returns a hash that is equal for plans that anonymise the same positions by the same techniques. It returns
 * `seed` if no field is anonymised. The plan must have a transform. */
uint64_t plan_hash_techniques(const struct plan *plan, uint64_t seed);

/* Makes the strings in the plan's outgoing records well-formed UTF-8 (RFC 7011 6.1.6), in place. Returns how
 * many strings it changed. plan_rewrite_list does the same for strings inside lists. */
size_t plan_fix_utf8(const struct plan *plan, uint8_t *records, size_t size);

/* How one output gets the records of a template that is used inside a list. */
struct sub_plan {
    const struct plan *plan;
    uint16_t template_id; /* the template's ID at the output */
};

/* What a plan's transform needs to rewrite lists, and what it counts while it does so. */
struct list_context {
    struct route_state *route_state;
    const struct dictionary *exporter_types;
    /* Finds the plan for an exporter's template ID. Returns false if the template is unknown or cannot be
     * exported. */
    bool (*resolve)(void *owner, uint16_t template_id, struct sub_plan *plan);
    void *owner;
    unsigned depth;      /* how many lists enclose the current value */
    uint64_t unreadable; /* lists that lost content because it could not be read */
    uint64_t withheld, fixed_strings;
};

/* Rewrites a list with the output's template IDs, and applies the steps that act inside lists. */
rewrite_fn plan_rewrite_list;
