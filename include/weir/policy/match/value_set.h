/* The values that one comparison accepts. `==`, `<`, `in` and `like` all ask whether the field's value is in
 * a set, and that is one look-up however long the list is.
 *
 * Call value_set_start, add the values, and then call value_set_seal. A function that returns false has
 * described the mistake in `problem`. */
#pragma once

#include "weir/policy/field/field_name.h"

/* How the bytes of a field are read for the comparison. */
enum reading {
    READ_UNDECIDED, /* the type is unknown or octetArray, so the first value decides */
    READ_UNSIGNED,
    READ_TIME,
    READ_SIGNED,
    READ_FLOAT,
    READ_ADDRESS,
    READ_STRING,
    READ_OCTETS,
};

struct value_set {
    const struct field_name *field;
    enum reading reading;
    uint64_t mask; /* with READ_UNSIGNED: the bits that are compared */
    bool glob;     /* the only string is a pattern for `like` */
    bool any_case;
    const char *empty_file; /* the path of a file() that held no value, or NULL */
    struct range_set numbers;
    struct address_set addresses;
    struct bytes *strings; /* sorted; NULL before value_set_seal, and never after it */
    size_t string_count;
    struct buffer added_strings; /* struct bytes, until value_set_seal */
};

enum relation { RELATION_LESS, RELATION_AT_MOST, RELATION_MORE, RELATION_AT_LEAST };

/* Starts an empty set for `field`, which must outlive it. Fails if the field is a list. */
MUST_USE bool value_set_start(struct value_set *set, const struct field_name *field, struct problem *problem);

/* Adds one value or address prefix. If the type of the field is unknown, a `quoted` first value makes it
 * text. */
MUST_USE bool value_set_add(struct value_set *set, const char *text, bool quoted, struct arena *arena,
                            struct problem *problem);

/* Adds the numbers or addresses from `first` to `last`, including both. */
MUST_USE bool value_set_add_range(struct value_set *set, const char *first, const char *last,
                                  struct problem *problem);

/* Adds all numbers that have this relation to the number in `text`. */
MUST_USE bool value_set_add_relation(struct value_set *set, enum relation relation, const char *text,
                                     struct problem *problem);

/* Adds the content of a file, which has one value, prefix or range on each line; # starts a comment. `path`
 * must outlive the set. `used` counts what all lists of the configuration have read. */
MUST_USE bool value_set_add_file(struct value_set *set, const char *path, struct text_amount *used,
                                 struct arena *arena, struct problem *problem);

/* Prepares the set for look-ups, and moves its memory into `arena`. Call it once for every set that was
 * started, also after an error, or that memory leaks. */
void value_set_seal(struct value_set *set, struct arena *arena);

/* Returns whether a field of this length can hold the kind of value that the set has. */
bool value_set_can_read(const struct value_set *set, uint16_t length);

/* Returns whether a field's value is in the finished set. A value that cannot be read is in no set. A zeroed
 * set, as has() leaves it, is empty. */
bool value_set_has(const struct value_set *set, struct bytes value);
