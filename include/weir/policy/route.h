/* A route as it is configured, and what follows from its steps as a whole. A route names its listeners and
 * outputs by their indices in the configuration. */
#pragma once

#include "weir/policy/match/expression.h"
#include "weir/policy/step.h"

struct index_list {
    size_t *items;
    size_t count;
};

struct route {
    const char *name;
    struct index_list from; /* if this is empty, the route takes records from every listener */
    const struct expression *match;
    struct step *steps;
    size_t step_count;
    struct index_list to;
    bool drop;
    const struct dictionary *dictionary; /* the site's element definitions, or NULL */
};

/* Returns whether `index` is one of the list's items. */
bool index_list_has(const struct index_list *list, size_t index);

/* Returns whether the route takes records from the listener. */
bool route_listens_to(const struct route *route, size_t listener);

/* Returns the index of the route's aggregate step, or the number of its steps if it has none. */
size_t route_aggregates_at(const struct route *route);

/* Returns what the steps before the index `end` do to the sampling rate. */
struct rate_change route_rate_change(const struct route *route, size_t end);

/* Returns whether a step of the route anonymises the exporter's address. */
bool route_hides_exporters(const struct route *route);

/* Returns whether a step of the route takes this element out of options records. */
bool route_removes_from_options(const struct route *route, element_id element);

/* Returns whether both routes show an exporter at the same sampling rate and under the same address. If they
 * do not, `*difference` says how, in words for an error message. */
bool routes_agree(const struct route *a, const struct route *b, const char **difference);
