/* Parses a match expression into a tree. docs/reference/policy.md describes the language. */
#pragma once

#include "weir/policy/field/field_name.h"
#include "weir/policy/match/value_set.h"

enum expression_kind { EXPRESSION_AND, EXPRESSION_OR, EXPRESSION_NOT, EXPRESSION_HAS, EXPRESSION_TEST };
enum subject {
    SUBJECT_FIELD,
    SUBJECT_EXPORTER,
    SUBJECT_EXPORTER_NAME,
    SUBJECT_EXPORTER_LABEL,
    SUBJECT_DOMAIN
};

/* One node of the tree. AND, OR and NOT have operands; HAS and TEST use the members from `subject` on. */
struct expression {
    enum expression_kind kind;
    struct expression *operands; /* the first operand; the others follow by `next` */
    struct expression *next;

    /* What a test looks at: a field of the record, or where the record came from. */
    enum subject subject;
    struct field_name field;
    struct value_set values;
    bool negated; /* it matches if the subject is present and none of its values is in the set */
};

/* Parses `text` into a tree that lives in `arena`. Relative paths in file() start at `folder`, and `site` may
 * be NULL. After a mistake it returns NULL, and problem->offset is the position of the mistake in `text`. */
const struct expression *expression_parse(const char *text, const char *folder, const struct dictionary *site,
                                          struct arena *arena, struct problem *problem);

/* The expressions of one configuration share their limits. This counts what they have used so far. */
struct expression_usage {
    size_t words;
    struct text_amount files;
};

/* Works like expression_parse, but counts against the shared limits in `usage`. */
const struct expression *expression_parse_among(struct expression_usage *usage, const char *text,
                                                const char *folder, const struct dictionary *site,
                                                struct arena *arena, struct problem *problem);
