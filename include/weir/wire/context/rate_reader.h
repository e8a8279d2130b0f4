/* Finds the statement in a rate table that holds for a flow. This is the only place that knows which scope
 * beats which. A rate in the flow record itself is left to the caller. */
#pragma once

#include "weir/wire/context/rate_table.h"
#include "weir/wire/record/transform.h"

/* How near a statement is to the flows. Of two statements that fit equally well, the nearer one wins. */
enum rate_distance { RATE_NOT_FOR_THESE_FLOWS, RATE_FROM_ELSEWHERE, RATE_FROM_OWN_DOMAIN };

/* Remembers the latest results, so that a table with many statements is not searched for each flow. A zeroed
 * struct is an empty cache. It has a fixed size, and any number of tables in one thread can share it. */
struct rate_cache {
    struct rate_cache_entry *entries;
    uint64_t seed;
};

void rate_cache_free(struct rate_cache *cache);

/* What the caller wants to know, for flows of one template. */
struct rate_query {
    struct rate_table *table;
    struct rate_cache *cache;
    const struct layout *layout;
    const struct transform *transform; /* NULL, or the flows are read as if this had rewritten them */
    uint16_t template_id;

    /* Many collectors tie a rate only to a sampler, a selector or an interface. They take every other
     * statement for one about the whole domain. If this is set, the reader does the same. */
    bool as_simple_collector;

    /* Says whether a statement can hold for the flows. NULL accepts those that are about `domain`. */
    enum rate_distance (*distance)(const struct rate_statement *statement, const void *argument);
    const void *argument;
    uint32_t domain;

    /* Results are cached under these numbers. They must differ whenever anything else in the query differs,
     * or `distance` would give another answer. The reader adds the changes of the table itself. */
    uint64_t identity[4];
    mono_ms now; /* for the `used_at` of the statements, which a cached result does not update */
};

/* A reader is valid until its table changes. */
struct rate_reader {
    const struct rate_query *query;
    uint64_t identity;
    bool has_hidden_key; /* the transform computes a key, so the results may be wrong */
    size_t key_count;    /* 0 if all flows of the template have the same rate */
    int fields[RATE_KEY_ELEMENTS_MAX];
    element_id elements[RATE_KEY_ELEMENTS_MAX];
    uint64_t ids[RATE_KEY_ELEMENTS_MAX]; /* of the latest flow */
    bool has_latest;
    struct flow_rate latest;
};

/* Prepares a reader. The query must outlive it. */
void rate_reader_init(struct rate_reader *reader, const struct rate_query *query);

/* Returns the rate of one flow. The result is valid until the next call. */
const struct flow_rate *rate_read(struct rate_reader *reader, struct bytes record);
