/* The steps of a route: the operations that a kind of step can have, and the list of all kinds. Code outside
 * src/policy/steps/ asks a step's operations what to do, and not which kind the step is.
 *
 * To add a kind of step:
 *   1. Declare its `struct step_ops` at the end of this file. If it has settings, add them to `struct step`.
 *   2. Define that struct in src/policy/steps/NAME.c. keep.c is a short example, and
 *      src/policy/plan_builder.h lists what a step can do to fields.
 *   3. Add a parser, and a row in `step_keys`, to src/config/sections/steps.c. */
#pragma once

#include "weir/policy/steps/aggregator.h"
#include "weir/policy/steps/anonymizer.h"
#include "weir/policy/steps/assignment.h"
#include "weir/policy/steps/renaming.h"

struct plan_builder;
struct route;

enum sample_method { SAMPLE_COUNT, SAMPLE_HASH };

struct sampling {
    size_t one_in;
    int method; /* enum sample_method */
};

/* One step as it is configured. All workers share it, so it never changes after loading. */
struct step {
    const struct step_ops *ops;
    /* The settings. Only the member for the step's own kind is valid. */
    union {
        struct field_list fields; /* of keep and remove */
        struct assignment_list set;
        struct renaming_list rename;
        struct anonymization anonymize;
        struct sampling sample;
        struct aggregation aggregate;
    };
};

/* What steps do to the sampling rate. The rate becomes `fixed`, unless that is 0, and is then multiplied by
 * `factor`. */
struct rate_change {
    uint32_t fixed;
    uint64_t factor;
    bool
        announced; /* weir tells collectors the rate in options records of its own, even if it is unchanged */
};

static inline bool rate_changes(struct rate_change change)
{
    return change.fixed || change.factor > 1;
}

/* Returns what the change makes of a flow's rate. */
static inline double rate_after(struct rate_change change, double rate)
{
    double changed = (change.fixed ? change.fixed : rate) * (double)change.factor;
    return changed < UINT32_MAX ? changed : UINT32_MAX;
}

/* A route may have this many steps with `rewrites_values`. */
enum { REWRITING_STEPS_MAX = 8 };

/* Changes the fields in the builder. `state` is what the step's `new_state` returned, or NULL. */
typedef void step_apply_fn(const struct step *step, void *state, struct plan_builder *builder);

/* Receives one field name from the settings of a step. */
typedef void name_visitor_fn(void *owner, const struct field_name *name);

/* The operations of one kind of step. Only `name` is required. A NULL function means that the step has no
 * effect there. */
struct step_ops {
    const char *name; /* the step's key in the configuration */

    /* These change fields. They run when a template's plan is compiled, and see no record. A step that hides
     * values must set the first three, usually to one function, or the values leak through the others. */
    step_apply_fn *apply_to_flows; /* also to aggregates, if the step comes after `aggregate` */
    step_apply_fn *apply_to_options;
    /* This applies to the templates that RFC 6313 lists use. It also runs for each basicList, on a builder
     * whose only field stands for the items, so it must be quick and must not add a field. */
    step_apply_fn *apply_in_lists;
    /* This applies to the template of an aggregate, if the step comes before `aggregate`. The step has
     * already changed the flows, so it only notes what it did to the keys. */
    step_apply_fn *describe_aggregates;
    bool rewrites_values; /* the step calls plan_builder_rewrite, at most once for each field */

    /* Returns the flows among `mask` that the step lets pass. It runs for each batch, and sees the flows as
     * they arrived, wherever the step stands in the route. A step that counts flows keeps one count for each
     * `group`, which route_state_sample_group explains. */
    uint64_t (*select)(const struct step *step, void *state, const struct batch *batch, uint64_t mask,
                       uint8_t group);

    /* Adds the step's effect on the sampling rate to `change`, which holds that of the earlier steps. */
    void (*change_rate)(const struct step *step, struct rate_change *change);

    /* Gives the step the sampling rate with which the next flows arrived. It is called before a plan runs. */
    void (*use_flow_rate)(void *state, double rate);

    /* The flows end at this step, and the later steps apply to their sums. The settings are `aggregate`,
     * and the state is a struct reported_flows. */
    bool aggregates;

    /* Returns what the step anonymises, and how. */
    const struct anonymization *(*anonymization)(const struct step *step);
    /* Changes, in place, the exporter's address and domain ID as the route's outputs will see them. */
    void (*change_origin)(const struct step *step, void *state, struct ip_address *address, uint32_t *domain);

    /* Returns what the step at `index` keeps from record to record, or NULL without memory. Each worker has
     * its own state, which lives until the next reload. */
    void *(*new_state)(const struct route *route, size_t index);
    void (*free_state)(void *state);
    /* Takes over, at a reload, from the step of the same kind that had the same place in the route. The
     * former step does not run again. */
    void (*inherit_state)(const struct step *step, void *state, const struct step *former,
                          void *former_state);

    /* The rest serves the warnings of `weir try`. This one visits each field that the step expects to find.
     */
    void (*visit_names)(const struct step *step, name_visitor_fn *visit, void *owner);
    /* Returns whether records may have the element after the step, although no exporter sends it. */
    bool (*makes)(const struct step *step, element_id element);
    /* Returns whether the step removes or anonymises the element, or is told to leave it as it is. */
    bool (*protects)(const struct step *step, element_id element, enum element_type type);
};

/* All kinds of step. Each is defined in the file of its name in src/policy/steps/. */
extern const struct step_ops step_keep;
extern const struct step_ops step_remove;
extern const struct step_ops step_set;
extern const struct step_ops step_rename;
extern const struct step_ops step_anonymize;
extern const struct step_ops step_sample;
extern const struct step_ops step_scale;
extern const struct step_ops step_aggregate;
