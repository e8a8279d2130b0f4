/* Routes and their steps, as configured. Listeners and outputs are indices into the configuration. */
#pragma once

#include "weir/policy/expression.h"

struct assignment {
    struct field_name target;
    element_id element; /* the one of the target's elements that the value fits */
    uint16_t length;    /* of the field, when it is added */
    struct bytes value; /* as on the wire; for a number, eight bytes of which the last count */
    size_t digits;      /* the bytes that a number needs; 0 for other values */
    uint8_t packet_space[4], probability[8]; /* a number N, as other ways to say "one in N" */
};

MUST_USE bool assignment_parse(struct assignment *assignment, struct field_name target, const char *text,
                               bool quoted, struct arena *arena, struct problem *problem);

enum step_kind { STEP_KEEP, STEP_REMOVE, STEP_SET };

struct step {
    enum step_kind kind;
    size_t count;
    struct field_name *fields;      /* keep, remove */
    struct assignment *assignments; /* set */
};

struct index_list {
    size_t *items;
    size_t count;
};

struct route {
    const char *name;
    struct index_list from; /* empty: every listener */
    const struct expression *match;
    struct step *steps;
    size_t step_count;
    struct index_list to;
    bool drop;
};

bool index_list_has(const struct index_list *list, size_t index);
bool route_listens_to(const struct route *route, size_t listener);
bool step_names(const struct step *step, element_id element);
bool route_removes(const struct route *route, element_id element);
