/* The fields of a template, without its ID, and how to find them in a record. A layout never
 * changes once sealed, and is shared by reference count within one thread. */
#pragma once

#include "weir/wire/element/element.h"

enum { VARIABLE_LENGTH = 65535 };

enum record_kind { KIND_FLOW, KIND_OPTIONS, KIND_COUNT };

struct field {
    element_id element;
    uint32_t offset; /* holds up to and including the layout's first variable-length field */
    uint16_t length;
    uint8_t type; /* enum element_type */
};

struct layout {
    size_t references;
    size_t count;
    size_t scope_count;    /* 0 in a flow template */
    size_t first_variable; /* `count` if no field has variable length */
    size_t min_length;     /* of a record; its exact length if the layout is fixed */
    bool has_lists;
    struct field fields[];
};

/* Fill in each field's element and length, then seal. NULL without memory. */
struct layout *layout_new(size_t count, size_t scope_count);
void layout_seal(struct layout *layout);

/* Both steps at once. */
struct layout *layout_of(const struct field *fields, size_t count, size_t scope_count);

struct layout *layout_ref(struct layout *layout);
void layout_unref(struct layout *layout);

bool layout_equal(const struct layout *a, const struct layout *b);
uint64_t layout_hash(const struct layout *layout, uint64_t seed);
size_t layout_memory(const struct layout *layout);

/* The index of the element's first occurrence, or -1. */
int layout_find(const struct layout *layout, element_id element);

/* The index of the best absolute time for a flow's start or end, or -1. */
int layout_find_flow_time(const struct layout *layout, bool end);

static inline bool layout_is_fixed(const struct layout *layout)
{
    return layout->first_variable == layout->count;
}

static inline enum record_kind layout_kind(const struct layout *layout)
{
    return layout->scope_count ? KIND_OPTIONS : KIND_FLOW;
}

const char *kind_name(enum record_kind kind);

/* Takes one value, without its length prefix, off the cursor. */
static inline struct bytes field_take(uint16_t length, struct cursor *cursor)
{
    if (length == VARIABLE_LENGTH && (length = cursor_u8(cursor)) == 255)
        length = cursor_u16(cursor);
    return cursor_take(cursor, length);
}

/* Appends a variable-length value with its prefix. */
void field_put_variable(struct buffer *out, struct bytes value);

/* The length of the record that `data` starts with; 0 if it runs past the end. */
size_t record_length(const struct layout *layout, struct bytes data);

/* Counts the records in the body of a set, and cuts the padding off it. False if one overruns. */
MUST_USE bool records_count(const struct layout *layout, struct bytes *body, size_t *count);

/* As many of these whole records as fit in `room`. */
struct bytes records_within(const struct layout *layout, struct bytes records, size_t room, size_t *count);

/* Whole records without the first `count`. */
struct bytes records_skip(const struct layout *layout, struct bytes records, size_t count);

/* The value of one field of a whole record. */
struct bytes record_field(const struct layout *layout, struct bytes record, size_t index);

/* `index` is from layout_find; a field that the layout lacks is 0. */
static inline uint64_t record_number(const struct layout *layout, struct bytes record, int index)
{
    return index < 0 ? 0 : load_uint(record_field(layout, record, (size_t)index));
}

/* Up to 64 whole records that lie end to end. Policy works on a batch at a time, and names a subset
 * by a mask with one bit per record. */
enum { BATCH_MAX = 64 };

struct batch {
    const struct layout *layout;
    size_t count;
    const uint8_t *at[BATCH_MAX + 1]; /* where each record starts, and where the last ends */
};

/* Moves the next records of `records`, which are whole, into the batch. False when none is left. */
bool batch_take(struct batch *batch, const struct layout *layout, struct bytes *records);

static inline struct bytes batch_record(const struct batch *batch, size_t index)
{
    return (struct bytes){batch->at[index], (size_t)(batch->at[index + 1] - batch->at[index])};
}

static inline uint64_t batch_all(const struct batch *batch)
{
    return UINT64_MAX >> (BATCH_MAX - batch->count);
}

static inline size_t mask_count(uint64_t mask)
{
    return (size_t)__builtin_popcountll(mask);
}

// NOLINTBEGIN(bugprone-macro-parentheses): `index` is a declarator
#define EACH_BIT(index, mask)                                                     \
    for (uint64_t index##_left = (mask), index = 0;                               \
         index##_left && (index = (uint64_t)__builtin_ctzll(index##_left), true); \
         index##_left &= index##_left - 1)
// NOLINTEND(bugprone-macro-parentheses)
