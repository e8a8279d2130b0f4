/* The values that one comparison accepts. `==`, `<`, `in` and `like` all come down to "is the field's
 * value in this set", which is a look-up however long the list. */
#pragma once

#include "weir/policy/field/field_name.h"

enum reading {
    READ_UNDECIDED, /* a field of unknown type: its first literal decides */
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
    uint64_t mask; /* READ_UNSIGNED: the bits that count */
    bool glob;     /* the one string is a pattern */
    bool any_case;
    const char *empty_file; /* one that had no value */
    struct range_set numbers;
    struct address_set addresses;
    struct bytes *strings; /* sorted */
    size_t string_count;
    struct buffer added_strings;
};

enum relation { RELATION_LESS, RELATION_AT_MOST, RELATION_MORE, RELATION_AT_LEAST };

/* Start, add values, and always seal, also after an error. */
MUST_USE bool value_set_start(struct value_set *set, const struct field_name *field, struct problem *problem);
MUST_USE bool value_set_add(struct value_set *set, const char *text, bool quoted, struct arena *arena,
                            struct problem *problem);
MUST_USE bool value_set_add_range(struct value_set *set, const char *first, const char *last,
                                  struct problem *problem);
MUST_USE bool value_set_add_relation(struct value_set *set, enum relation relation, const char *text,
                                     struct problem *problem);

/* One value, prefix or range a line; # starts a comment. `path` must outlive the set. `used` counts what
 * all lists of a configuration have read. */
MUST_USE bool value_set_add_file(struct value_set *set, const char *path, struct text_amount *used,
                                 struct arena *arena, struct problem *problem);
void value_set_seal(struct value_set *set, struct arena *arena);

/* Whether a field of this length can hold a value of the kind in the set. */
bool value_set_can_read(const struct value_set *set, uint16_t length);
bool value_set_has(const struct value_set *set, struct bytes value);
