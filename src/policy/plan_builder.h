/* A plan in the making. Shared by the files that compile and run plans. */
#pragma once

#include "weir/policy/plan.h"

enum { WORK_VALUE_MAX = 32 };

/* What is done to one field beyond copying it. */
struct field_work {
    struct anonymizing {
        struct anonymizer *anonymizer;
        uint16_t length; /* of its result */
        uint8_t type;
        bool as_id;
    } chain[ANONYMIZE_STEPS_MAX];
    size_t chain_length;
    uint16_t technique;
    uint64_t factor; /* of a sampling rate */
    uint8_t constant[WORK_VALUE_MAX];
    bool owns_constant;
};

/* Adds an anonymize step to a field's work. False if the field must be removed instead. */
MUST_USE bool work_anonymize(struct field_work *work, struct transform_field *field, enum element_type type,
                             const struct anonymization *step, struct anonymizer *anonymizer);

/* Runs the chain on a value, and writes the result, which has the length of the chain's last link. */
void work_run(const struct field_work *work, struct bytes value, uint8_t *to);

/* Makes a field that tells the sampling rate tell the changed one. `layout` is the input's. */
void work_change_rate(struct field_work *work, struct transform_field *field, const struct layout *layout,
                      struct rate_change change);
