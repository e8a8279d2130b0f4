/* The plan builder holds the outgoing fields of a template while the steps change them. It starts with a copy
 * of every incoming field. A step reads `fields[i].element` and `fields[i].length`, and makes its changes
 * through the functions below. This step would set all ports to zero:
 *
 *     for (size_t i = 0; i < builder->count; i++)
 *         if (is_port(builder->fields[i].element))
 *             plan_builder_set_number(builder, i, 2, 0);
 *
 * An element may occur in several fields. Indices stay valid until the step returns, but pointers into
 * `fields` do not survive plan_builder_add. A step handles no errors: if memory runs out, the builder notes
 * it and the plan fails to compile. */
#pragma once

#include "weir/policy/step.h"
#include "weir/wire/context/family.h"
#include "weir/wire/record/transform.h"

/* The longest value, in bytes, that a step may compute or rewrite. */
enum { WORK_VALUE_MAX = 32 };

/* Makes a field's new value from its value so far. */
struct value_rewrite {
    /* Writes `length` bytes at `to`, which may be where `value` is. `type` is the member below. */
    void (*run)(void *argument, enum element_type type, struct bytes value, uint8_t *to, size_t length);
    void *argument;  /* must outlive the plan, as a step and its state do */
    uint16_t length; /* of the new value */
    uint8_t type;    /* enum element_type */
};

/* Makes a field's value from the incoming record. */
struct value_computation {
    compute_fn *run;
    const void *argument; /* must outlive the plan, as a step and its state do */
    int source;      /* the incoming field that `run` gets as its value; take it from a field's `source` */
    uint16_t length; /* of the new value */
};

/* What a plan does to one field, beyond copying it. Steps do not use this directly. */
struct field_work {
    struct value_computation computation; /* if its `run` is set, it gives the value to the first rewrite */
    struct value_rewrite rewrites[REWRITING_STEPS_MAX];
    size_t rewrite_count;
    uint8_t constant[WORK_VALUE_MAX];
    bool owns_constant;          /* the field's value is in `constant` */
    bool removed;                /* the field goes when the current step returns */
    bool may_be_filler;          /* the incoming field is an address, in a template with both families */
    struct family_fields family; /* of the incoming template; valid with `may_be_filler` */
    uint16_t technique;          /* RFC 6235's anonymizationTechnique, or 0 */
};

struct plan_builder {
    struct transform_field *fields;
    size_t count;

    /* Steps do not use the members below. */
    struct field_work *works; /* one for each field; NULL if nothing can change a field */
    size_t capacity;          /* of both arrays; 0 for the items of a basicList, where they cannot grow */
    struct element_names element_names;
    const struct step *step; /* the step that is being applied, or NULL */
    size_t withheld;         /* how many fields were withheld, apart from padding */
    bool any_withheld;       /* padding counts here too */
    bool failed;             /* memory ran out */
};

/* Functions for steps. */

/* Returns the index of the first field with this element that has not been removed, or -1. */
int plan_builder_find(const struct plan_builder *builder, element_id element);

/* Returns the type of a field, which may come from the site's dictionary or the exporter's type records. */
enum element_type plan_builder_type(const struct plan_builder *builder, size_t index);

/* Removes a field. It keeps its index until the step returns, so a loop over the fields can go on. */
void plan_builder_remove(struct plan_builder *builder, size_t index);

/* Removes a field because it may hold private data, and counts it in the route's `withheld fields`. */
void plan_builder_withhold(struct plan_builder *builder, size_t index);

/* Appends a field and returns its index, or -1 without memory. The step must then give the field a value with
 * plan_builder_set_constant, plan_builder_set_number or plan_builder_compute. */
MUST_USE int plan_builder_add(struct plan_builder *builder, element_id element);

/* Puts a field under another element. Its value stays as it is. */
void plan_builder_rename(struct plan_builder *builder, size_t index, element_id element);

/* Gives a field the same value in every record, in place of all that earlier steps did to it. `value` must
 * outlive the plan. It has `length` bytes, or starts with its length prefix if `length` is VARIABLE_LENGTH.
 */
void plan_builder_set_constant(struct plan_builder *builder, size_t index, uint16_t length,
                               struct bytes value);

/* Does the same for an unsigned number of 1 to 8 bytes, which the plan stores itself. */
void plan_builder_set_number(struct plan_builder *builder, size_t index, uint16_t length, uint64_t number);

/* Passes a field's value through a function, after all that earlier steps did to it. The function runs for
 * each record, or only once if the value is a constant. The step's operations must set `rewrites_values`.
 * The function does not run for a filler, which stays zero so that collectors still see the flow's family. */
void plan_builder_rewrite(struct plan_builder *builder, size_t index, struct value_rewrite rewrite);

/* Computes a field from the incoming record, in place of all that earlier steps did to it. The function runs
 * for each record, and can read any field as it arrived, even one that an earlier step has anonymised. For
 * the items of a basicList, it gets no layout and no record. */
void plan_builder_compute(struct plan_builder *builder, size_t index, struct value_computation computation);

/* Notes how a field was anonymised, for the RFC 6235 options records. */
void plan_builder_set_technique(struct plan_builder *builder, size_t index, uint16_t technique);

/* Functions for the code that compiles plans. */

/* Starts with the fields of `layout`. Without memory, it sets `failed`. Call plan_builder_free in any case.
 */
void plan_builder_init(struct plan_builder *builder, const struct route *route, const struct layout *layout,
                       const struct dictionary *exporter_types);

/* Frees the arrays of a builder that plan_builder_init started. */
void plan_builder_free(struct plan_builder *builder);

/* Runs one operation of a step, unless `apply` is NULL, and then drops the fields that it removed. */
void plan_builder_apply(struct plan_builder *builder, step_apply_fn *apply, const struct step *step,
                        void *state);

/* Drops the removed fields, which changes the indices of the others. */
void plan_builder_drop_removed(struct plan_builder *builder);

/* Moves a field in front of all others. */
void plan_builder_move_to_front(struct plan_builder *builder, size_t index);

/* Points the fields at their works, so no field may change afterwards. Returns whether any work is in use, in
 * which case `works` must live as long as the transform. */
bool plan_builder_finish(struct plan_builder *builder);
