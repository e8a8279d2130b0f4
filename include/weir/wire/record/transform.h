/* A transform makes records of one layout from records of another. It is compiled once for each template, and
 * copies adjacent fields in one piece. Both the conversion to IPFIX and the policy's steps use it. */
#pragma once

#include "weir/wire/record/layout.h"

/* The input from which a function computes one field. */
struct field_input {
    void *context;        /* as given to transform_write or transform_append */
    const void *argument; /* from the transform_field */
    const struct layout *layout;
    struct bytes record;
    const struct field *field; /* the source field */
    struct bytes value;        /* of that field, without the length prefix */
    bool long_prefix;          /* the value had a length prefix of three bytes */
};

/* Writes a value of the result field's fixed length to `to`. */
typedef void compute_fn(const struct field_input *input, uint8_t *to);

/* Appends a variable-length value, with its length prefix. */
typedef void rewrite_fn(const struct field_input *input, struct buffer *out);

/* One field of the result. It is a copy of `source`, unless it has a constant or a function. */
struct transform_field {
    element_id element;
    uint16_t length;
    bool scope;
    int source;            /* the index of a field of the input; may be -1 with a constant */
    struct bytes constant; /* with any length prefix; must outlive the transform */
    compute_fn *compute;
    rewrite_fn *rewrite;
    const void *argument; /* for the function; must outlive the transform */
};

struct transform_step;

struct transform {
    struct layout *from, *to;
    bool same_bytes; /* records pass unchanged */
    bool sized;      /* transform_size and transform_write can be used */
    int *sources;    /* the `source` of each field of `to` */
    bool *copies;    /* for each field of `to`, whether it is an unchanged copy of its source */
    size_t step_count;
    struct transform_step *steps;
};

/* Returns the fields that copy `layout` unchanged, followed by `spare` zeroed ones. The caller frees the
 * array. Returns NULL if there is no memory. */
struct transform_field *transform_fields_of(const struct layout *layout, size_t spare);

/* Compiles a transform, which keeps a reference to `from` but not to `fields`. Scope fields must come first.
 * Returns NULL if there is no memory. */
struct transform *transform_new(struct layout *from, const struct transform_field *fields, size_t count);

/* Frees the transform, or does nothing for NULL. */
void transform_free(struct transform *transform);

/* Returns how many bytes transform_write will write for the records in `mask`. The transform must be
 * `sized`. */
size_t transform_size(const struct transform *transform, const struct batch *batch, uint64_t mask);

/* Writes the results for the records in `mask` to `to`, which must have room for transform_size bytes. The
 * transform must be `sized`. */
void transform_write(const struct transform *transform, const struct batch *batch, uint64_t mask,
                     void *context, uint8_t *to);

/* Appends the results for the records in `mask`. It works for every transform. */
void transform_append(const struct transform *transform, const struct batch *batch, uint64_t mask,
                      void *context, struct buffer *out);

/* Appends the result for one whole record. It works for every transform. */
void transform_append_record(const struct transform *transform, struct bytes record, void *context,
                             struct buffer *out);
