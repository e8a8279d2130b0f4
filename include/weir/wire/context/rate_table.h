/* A rate table holds what options records have stated about sampling rates. The ingest keeps one for what an
 * exporter has told weir. The router keeps one for what weir has told a collector. */
#pragma once

#include "weir/base/clock.h"
#include "weir/wire/context/context.h"

enum {
    RATE_KEYS_MAX = 4,      /* in one statement */
    RATE_SELECTORS_MAX = 8, /* in one selection sequence */
    RATE_STATEMENTS_MAX = 1024,
    RATE_KEY_ELEMENTS_MAX = 16, /* different elements in the keys of one table */
};

/* A key ties a statement to the flows that have the same value in the same element, such as sampler 3. */
struct rate_key {
    element_id element; /* 0 ends a list of keys */
    uint64_t id;
};

/* What a statement is about. A later statement replaces an earlier one with an equal subject. */
struct rate_subject {
    struct rate_key keys[RATE_KEYS_MAX];
    uint32_t domain;
    uint32_t is_system; /* the scope is the whole exporter, so it holds in the other domains too */
};

/* Subjects usually differ in their first ID, so that is compared first. */
static inline bool rate_subjects_equal(const struct rate_subject *a, const struct rate_subject *b)
{
    return a->keys[0].id == b->keys[0].id && memcmp(a, b, sizeof *a) == 0;
}

/* What one options record says. */
struct rate_statement {
    struct rate_subject subject;
    double rate; /* 0 for a selection sequence, whose rate follows from its selectors (RFC 5476 6.5.1) */
    uint64_t selectors[RATE_SELECTORS_MAX];
    uint8_t selector_count;
    uint32_t stated_in; /* the domain of the message that brought the record */

    /* The keeper of the table sets the rest. Arrivals are numbers that grow with each record or set. */
    bool stale;
    const void *owner;
    uint64_t first_arrival, last_arrival; /* of the records that have said exactly this */
    mono_ms used_at;
    uint64_t export_ms; /* this and the uptime are from the header of the latest such record */
    uint32_t uptime;
};

/* A zeroed struct is an empty table. */
struct rate_table {
    struct buffer statements; /* struct rate_statement */
    uint64_t changes;         /* goes up whenever a statement is put or removed */
    size_t key_element_count;
    element_id *key_elements; /* each element that has been in the keys of a statement */
};

/* Returns whether records of this layout can be statements. */
bool layout_has_rate_statements(const struct layout *layout);

/* Reads an options record from a message of `domain`. Returns false if the record says nothing, as a rate of
 * 0 does. */
MUST_USE bool rate_statement_read(struct rate_statement *statement, const struct layout *layout,
                                  struct bytes record, uint32_t domain);

/* Returns whether two statements give the same rate, whatever their subjects are. */
bool rate_statements_agree(const struct rate_statement *a, const struct rate_statement *b);

/* Writes the subject, the rate and the selectors of a statement to a state file. */
void rate_statement_put(struct buffer *out, const struct rate_statement *statement);

/* Reads what rate_statement_put wrote. Returns false if that is no valid statement. */
MUST_USE bool rate_statement_take(struct rate_statement *statement, struct cursor *body);

/* Returns the latest statement on the subject, or NULL. If `owner` is not NULL, only its statements count. */
struct rate_statement *rate_table_find(const struct rate_table *table, const struct rate_subject *subject,
                                       const void *owner);

/* Appends a copy of the statement. Returns false if the table is full or there is no memory. */
MUST_USE bool rate_table_add(struct rate_table *table, const struct rate_statement *statement);

/* Removes each statement for which `is_unwanted` returns true. Returns how many it removed. */
size_t rate_table_remove_if(struct rate_table *table,
                            bool (*is_unwanted)(const struct rate_statement *statement, const void *argument),
                            const void *argument);

static inline size_t rate_table_count(const struct rate_table *table)
{
    return BUFFER_COUNT(&table->statements, struct rate_statement);
}

/* Frees the memory and leaves an empty table. */
void rate_table_free(struct rate_table *table);

/* Reads the value of a key's field as an ID. */
uint64_t rate_key_id(struct bytes value);
