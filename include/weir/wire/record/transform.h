/* How to make records of one layout from records of another. It is compiled once per template into
 * copies of whole runs of fields, and serves both the conversion on arrival and the policy's steps. */
#pragma once

#include "weir/wire/record/layout.h"

/* What a computed field is made from. */
struct field_input {
    void *context;        /* as given to transform_write or transform_append */
    const void *argument; /* the field's own */
    const struct layout *layout;
    struct bytes record;
    const struct field *field;
    struct bytes value;
    bool long_prefix; /* the value had a length prefix of three bytes */
};

/* Writes a value of the field's fixed length. */
typedef void compute_fn(const struct field_input *input, uint8_t *to);

/* Appends a value of variable length, with its prefix. */
typedef void rewrite_fn(const struct field_input *input, struct buffer *out);

/* One field of the result: a copy of `source`, unless it has a constant or a function. */
struct transform_field {
    element_id element;
    uint16_t length;
    bool scope;
    int source;            /* a field's index in the input, or -1 */
    struct bytes constant; /* with any length prefix; must outlive the recipe */
    compute_fn *compute;
    rewrite_fn *rewrite;
    const void *argument; /* for `compute`; must outlive the recipe */
};

struct transform_step;

struct transform {
    struct layout *from, *to;
    bool same_bytes; /* records pass unchanged */
    bool sized;      /* transform_size and transform_write can be used */
    int *sources;    /* for each field of `to` */
    size_t step_count;
    struct transform_step *steps;
};

/* The fields that copy `layout` as it is, with room for `spare` more; the caller frees them. */
struct transform_field *transform_fields_of(const struct layout *layout, size_t spare);

/* Scope fields come first. NULL without memory. */
struct transform *transform_new(struct layout *from, const struct transform_field *fields, size_t count);
void transform_free(struct transform *transform);

/* The bytes that transform_write will write for the records in `mask`. */
size_t transform_size(const struct transform *transform, const struct batch *batch, uint64_t mask);
void transform_write(const struct transform *transform, const struct batch *batch, uint64_t mask,
                     void *context, uint8_t *to);

/* These two work for every recipe. */
void transform_append(const struct transform *transform, const struct batch *batch, uint64_t mask,
                      void *context, struct buffer *out);
void transform_append_record(const struct transform *transform, struct bytes record, void *context,
                             struct buffer *out);
