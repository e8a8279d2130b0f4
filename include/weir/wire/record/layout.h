/* A layout is the field list of a template, without the template ID. This module also finds the fields in a
 * record, and cuts records into batches.
 *
 * A finished layout never changes. It is shared by reference count, within one thread only. A "whole" record
 * is one whose lengths have been checked against its layout, for example by records_count. */
#pragma once

#include "weir/wire/element/element.h"

/* A template gives this length for a variable-length field (RFC 7011 section 7). */
enum { VARIABLE_LENGTH = 65535 };

enum record_kind { KIND_FLOW, KIND_OPTIONS, KIND_COUNT };

struct field {
    element_id element;
    uint32_t offset; /* in a record; valid up to and including the first variable-length field */
    uint16_t length;
    uint8_t type; /* enum element_type */
};

struct layout {
    size_t references;
    size_t count;
    size_t scope_count;     /* 0 in a flow template */
    size_t first_variable;  /* `count` if no field has variable length */
    size_t min_length;      /* of a record; the exact length if the layout is fixed */
    bool has_lists;         /* some field has a list type of RFC 6313 */
    bool states_rate;       /* some field states a sampling rate */
    bool has_both_families; /* it has a source or destination address of IPv4, and also one of IPv6 */
    struct field fields[];
};

/* Makes a layout with one reference, or returns NULL if there is no memory. The caller fills in each field's
 * element and length, and then calls layout_seal. */
struct layout *layout_new(size_t count, size_t scope_count);

/* Finishes a new layout: works out the types and offsets of its fields. Call it only once. */
void layout_seal(struct layout *layout);

/* Makes a finished layout from the elements and lengths in `fields`. Returns NULL if there is no memory. */
struct layout *layout_of(const struct field *fields, size_t count, size_t scope_count);

/* Adds a reference and returns `layout`. */
struct layout *layout_ref(struct layout *layout);

/* Drops a reference, and frees the layout with the last one. Does nothing for NULL. */
void layout_unref(struct layout *layout);

/* Returns whether both have the same scope, and the same elements and lengths in the same order. */
bool layout_equal(const struct layout *a, const struct layout *b);

/* Returns a hash that is the same for equal layouts. */
uint64_t layout_hash(const struct layout *layout, uint64_t seed);

/* Returns the bytes that the layout takes up, for counting against a memory limit. */
size_t layout_memory(const struct layout *layout);

/* Returns the index of the first field with this element, or -1. */
int layout_find(const struct layout *layout, element_id element);

/* Returns the index of the best absolute time for a flow's start or end, or -1. The order of preference is
 * milliseconds, microseconds, nanoseconds, seconds, and last observationTimeMilliseconds. */
int layout_find_flow_time(const struct layout *layout, bool end);

/* Returns whether all records of the layout have the same length. */
static inline bool layout_is_fixed(const struct layout *layout)
{
    return layout->first_variable == layout->count;
}

/* Tells options templates from flow templates: only the former have scope fields. */
static inline enum record_kind layout_kind(const struct layout *layout)
{
    return layout->scope_count ? KIND_OPTIONS : KIND_FLOW;
}

/* Returns "flow" or "options". */
const char *kind_name(enum record_kind kind);

/* Takes one field off the cursor, and returns its value without the length prefix. `length` is the field's
 * length in the template. */
static inline struct bytes field_take(uint16_t length, struct cursor *cursor)
{
    if (length == VARIABLE_LENGTH && (length = cursor_u8(cursor)) == 255)
        length = cursor_u16(cursor);
    return cursor_take(cursor, length);
}

/* Appends a variable-length value after the shortest length prefix that fits it. */
void field_put_variable(struct buffer *out, struct bytes value);

/* Returns the length of the first record in `data`, or 0 if that record is incomplete. */
size_t record_length(const struct layout *layout, struct bytes data);

/* Counts the records in the body of a data set, and cuts the padding off `body`. Returns false if a record
 * overruns the set. The records of the layout must have at least one byte. */
MUST_USE bool records_count(const struct layout *layout, struct bytes *body, size_t *count);

/* Returns as many of the whole `records` as fit in `room` bytes, from the first on, and stores their
 * number. */
struct bytes records_within(const struct layout *layout, struct bytes records, size_t room, size_t *count);

/* Returns the whole `records` without the first `count`. There must be at least that many. */
struct bytes records_skip(const struct layout *layout, struct bytes records, size_t count);

/* Returns the value of one field of a whole record, without the length prefix. */
struct bytes record_field(const struct layout *layout, struct bytes record, size_t index);

/* Reads a field as an unsigned number. An `index` of -1, as layout_find gives for a missing field, reads as
 * 0. */
static inline uint64_t record_number(const struct layout *layout, struct bytes record, int index)
{
    return index < 0 ? 0 : load_uint(record_field(layout, record, (size_t)index));
}

enum { BATCH_MAX = 64 };

/* A batch points to whole records that lie end to end. Policy works on one batch at a time. It names a subset
 * of the records by a mask with one bit for each, which is why a batch has at most 64. */
struct batch {
    const struct layout *layout;
    const struct batch_context *context; /* the ingest sets it for flows; otherwise it is NULL */
    size_t count;
    const uint8_t *at[BATCH_MAX + 1]; /* where each record starts, and where the last ends */
};

/* Fills the batch with the next of the whole `records`, and advances `records` past them. Nothing is copied.
 * Returns false if no record is left. */
bool batch_take(struct batch *batch, const struct layout *layout, struct bytes *records);

/* Returns the bytes of one record of the batch. */
static inline struct bytes batch_record(const struct batch *batch, size_t index)
{
    return (struct bytes){batch->at[index], (size_t)(batch->at[index + 1] - batch->at[index])};
}

/* Returns the mask of all records of the batch, which must not be empty. */
static inline uint64_t batch_all(const struct batch *batch)
{
    return UINT64_MAX >> (BATCH_MAX - batch->count);
}

/* Returns how many records the mask selects. Most masks select all records or none. These are counted apart,
 * because the general count is a library call on x86-64. */
static inline size_t mask_count(uint64_t mask)
{
    if (mask & (mask + 1))
        return (size_t)__builtin_popcountll(mask);
    return mask ? 64 - (size_t)__builtin_clzll(mask) : 0;
}

/* Loops over the indices of the bits that are set in `mask`, from the lowest up. */
// NOLINTBEGIN(bugprone-macro-parentheses): `index` is a declarator
#define EACH_BIT(index, mask)                                                     \
    for (uint64_t index##_left = (mask), index = 0;                               \
         index##_left && (index = (uint64_t)__builtin_ctzll(index##_left), true); \
         index##_left &= index##_left - 1)
// NOLINTEND(bugprone-macro-parentheses)
