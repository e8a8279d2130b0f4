/* Routes and their steps, as configured. Listeners and outputs are indices into the configuration. */
#pragma once

#include "weir/policy/match/expression.h"
#include "weir/policy/steps/aggregator.h"
#include "weir/policy/steps/anonymizer.h"
#include "weir/policy/steps/assignment.h"

enum step_kind { STEP_KEEP, STEP_REMOVE, STEP_SET, STEP_RENAME, STEP_ANONYMIZE, STEP_SAMPLE, STEP_AGGREGATE };
enum sample_method { SAMPLE_COUNT, SAMPLE_HASH };
enum { ANONYMIZE_STEPS_MAX = 8 };

struct step {
    enum step_kind kind;
    struct field_list fields; /* keep, remove */
    size_t count;             /* of assignments or renamings */
    struct assignment *assignments;
    struct renaming *renamings;
    struct anonymization anonymize;
    struct sampling {
        size_t one_in;
        int method; /* enum sample_method */
    } sample;
    struct aggregation aggregate;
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
    const struct dictionary *dictionary; /* the site's, or NULL */
};

bool index_list_has(const struct index_list *list, size_t index);
bool route_listens_to(const struct route *route, size_t listener);

/* The index of its aggregate step, or else the number of its steps. */
size_t route_aggregates_at(const struct route *route);

/* What steps do to the sampling rate: it becomes `fixed`, unless that is 0, and is multiplied by `factor`. */
struct rate_change {
    uint32_t fixed;
    uint64_t factor;
};

/* Of the steps before `end`. */
struct rate_change route_rate_change(const struct route *route, size_t end);

static inline bool rate_changes(struct rate_change change)
{
    return change.fixed || change.factor > 1;
}

/* Whether a collector sees one exporter, at one rate and under one address, through both routes. */
bool routes_agree(const struct route *a, const struct route *b, const char **difference);
