/* Match expressions, parsed. docs/reference/policy.md has the language. */
#pragma once

#include "weir/policy/field/field_name.h"
#include "weir/policy/match/value_set.h"

enum expression_kind { EXPRESSION_AND, EXPRESSION_OR, EXPRESSION_NOT, EXPRESSION_HAS, EXPRESSION_TEST };
enum subject { SUBJECT_FIELD, SUBJECT_EXPORTER, SUBJECT_EXPORTER_NAME, SUBJECT_DOMAIN };

struct expression {
    enum expression_kind kind;
    struct expression *operands; /* the first; each leads to the `next` */
    struct expression *next;

    enum subject subject;
    struct field_name field;
    struct value_set values;
    bool negated; /* the subject is there, and none of its values is in the set */
};

/* file() paths start at `folder`. On NULL, problem->offset is the place of the mistake in `text`. */
const struct expression *expression_parse(const char *text, const char *folder, const struct dictionary *site,
                                          struct arena *arena, struct problem *problem);

/* What the expressions of one configuration have used of the limits that they share. */
struct expression_usage {
    size_t words;
    struct text_amount files;
};

/* The same, as one of several. */
const struct expression *expression_parse_among(struct expression_usage *usage, const char *text,
                                                const char *folder, const struct dictionary *site,
                                                struct arena *arena, struct problem *problem);
