/* Chooses among the statements of a rate table, by the keys that a flow names. */
#include "weir/wire/context/rate_reader.h"

#include "weir/base/table.h"

#include <stdlib.h>

enum { CACHE_ENTRIES = 4096 };

struct rate_cache_entry {
    uint64_t hash;
    struct flow_rate rate;
};

void rate_cache_free(struct rate_cache *cache)
{
    free(cache->entries);
    cache->entries = NULL;
}

static enum rate_source source_of_key(element_id element)
{
    switch (element) {
    case IE_selectionSequenceId:
        return RATE_SOURCE_SEQUENCE;
    case IE_samplerId:
    case IE_selectorId:
        return RATE_SOURCE_SAMPLER;
    case IE_templateId:
        return RATE_SOURCE_TEMPLATE;
    case IE_ingressInterface:
    case IE_egressInterface:
        return RATE_SOURCE_INTERFACE;
    default:
        return RATE_SOURCE_PROCESS;
    }
}

/* Returns the field of the flow that holds the key, or -1. Some routers call the same number a selectorId in
 * their options and a samplerId in their flows. */
static int find_key_field(const struct layout *layout, element_id element)
{
    int index = layout_find(layout, element);
    if (index < 0 && source_of_key(element) == RATE_SOURCE_SAMPLER)
        return layout_find(layout, element == IE_samplerId ? IE_selectorId : IE_samplerId);
    return element == IE_templateId ? -1 : index;
}

void rate_reader_init(struct rate_reader *reader, const struct rate_query *query)
{
    const struct rate_table *table = query->table;
    const struct transform *transform = query->transform;
    struct rate_cache *cache = query->cache;
    if (!cache->entries && (cache->entries = calloc(CACHE_ENTRIES, sizeof *cache->entries)))
        cache->seed = random_seed();
    reader->query = query;
    reader->identity = hash_bytes(query->identity, sizeof query->identity,
                                  cache->seed + 2 * table->changes + query->as_simple_collector);
    reader->has_hidden_key = reader->has_latest = false;
    reader->key_count = 0;
    for (size_t i = 0; i < table->key_element_count; i++) {
        int index = find_key_field(transform ? transform->to : query->layout, table->key_elements[i]);
        if (index >= 0 && transform && !transform->copies[index]) {
            reader->has_hidden_key = true;
        } else if (index >= 0) {
            reader->elements[reader->key_count] = table->key_elements[i];
            reader->fields[reader->key_count++] = transform ? transform->sources[index] : index;
        }
    }
}

enum key_match { KEY_NOT_NAMED, KEY_EQUAL, KEY_DIFFERENT };

/* `selector` is NULL, or stands in for the sampler that the flow names. */
static enum key_match match_key(const struct rate_reader *reader, struct rate_key key,
                                const uint64_t *selector)
{
    enum rate_source source = source_of_key(key.element);
    if (selector && source == RATE_SOURCE_SAMPLER)
        return *selector == key.id ? KEY_EQUAL : KEY_DIFFERENT;
    if (reader->query->as_simple_collector && source != RATE_SOURCE_SAMPLER &&
        key.element != IE_ingressInterface)
        return KEY_NOT_NAMED;
    if (source == RATE_SOURCE_TEMPLATE)
        return reader->query->template_id == key.id ? KEY_EQUAL : KEY_DIFFERENT;
    bool is_address = key.element == IE_exporterIPv4Address || key.element == IE_exporterIPv6Address;
    for (size_t i = 0; i < reader->key_count; i++)
        if (reader->elements[i] == key.element && (reader->ids[i] || !is_address))
            return reader->ids[i] == key.id ? KEY_EQUAL : KEY_DIFFERENT;
    return KEY_NOT_NAMED;
}

/* How well a statement fits a flow. A score of 0 means that it does not hold for the flow. */
struct fit {
    unsigned score;
    enum rate_source source;
};

/* A statement that names more of what the flow names fits better. A statement about a sampler that the flow
 * does not name, or about another interface, is only an estimate. It still beats having no rate, because most
 * routers have one rate for all. */
static struct fit fit_of(const struct rate_reader *reader, const struct rate_statement *statement,
                         enum rate_distance distance, const uint64_t *selector)
{
    enum { ESTIMATE = 1, WHOLE_DOMAIN = 2 };
    static const unsigned weights[] = {[RATE_SOURCE_SEQUENCE] = 64,
                                       [RATE_SOURCE_SAMPLER] = 32,
                                       [RATE_SOURCE_TEMPLATE] = 8,
                                       [RATE_SOURCE_INTERFACE] = 8,
                                       [RATE_SOURCE_PROCESS] = 1};
    const struct rate_subject *subject = &statement->subject;
    struct fit fit = {WHOLE_DOMAIN, subject->is_system ? RATE_SOURCE_SYSTEM : RATE_SOURCE_DOMAIN};
    enum rate_source estimate = RATE_SOURCE_UNKNOWN;
    for (size_t k = 0; k < RATE_KEYS_MAX && subject->keys[k].element; k++) {
        enum rate_source source = source_of_key(subject->keys[k].element);
        enum key_match match = match_key(reader, subject->keys[k], selector);
        if ((match == KEY_DIFFERENT && source != RATE_SOURCE_INTERFACE) ||
            (source == RATE_SOURCE_TEMPLATE && distance != RATE_FROM_OWN_DOMAIN))
            return (struct fit){0};
        if (match == KEY_EQUAL)
            fit = (struct fit){fit.score + weights[source], source < fit.source ? source : fit.source};
        else if (match == KEY_DIFFERENT)
            estimate = RATE_SOURCE_OTHER_INTERFACE;
        else if (!estimate && source != RATE_SOURCE_PROCESS && source != RATE_SOURCE_TEMPLATE)
            estimate = RATE_SOURCE_ANY_SAMPLER;
    }
    return estimate && fit.source >= RATE_SOURCE_PROCESS ? (struct fit){ESTIMATE, estimate} : fit;
}

static enum rate_distance distance_of(const struct rate_query *query, const struct rate_statement *statement)
{
    if (query->as_simple_collector && statement->selector_count)
        return RATE_NOT_FOR_THESE_FLOWS;
    if (query->distance)
        return query->distance(statement, query->argument);
    return statement->subject.domain == query->domain ? RATE_FROM_OWN_DOMAIN : RATE_NOT_FOR_THESE_FLOWS;
}

/* Returns the statement that fits best, and the latest of those that fit equally well. Returns NULL if none
 * fits. With a `selector`, only the statements about that selector count. */
static struct rate_statement *find_best(const struct rate_reader *reader, const uint64_t *selector,
                                        enum rate_source *source)
{
    struct rate_statement *best = NULL;
    unsigned best_score = 0;
    BUFFER_EACH (each, &reader->query->table->statements, struct rate_statement) {
        enum rate_distance distance = distance_of(reader->query, each);
        struct fit fit = distance ? fit_of(reader, each, distance, selector) : (struct fit){0};
        /* What the flow's domain has stated from an earlier port still beats the rate of the whole system. */
        unsigned score = 3 * fit.score + (distance == RATE_FROM_OWN_DOMAIN ? 2 : !each->subject.is_system);
        if (!fit.score || (selector && fit.source != RATE_SOURCE_SAMPLER) || score < best_score ||
            (best && score == best_score && each->last_arrival < best->last_arrival))
            continue;
        best = each;
        best_score = score;
        *source = fit.source;
    }
    if (best)
        best->used_at = reader->query->now;
    return best;
}

/* Each selector of a sequence samples what the one before it has let through. A selector without a rate is a
 * filter. */
static struct flow_rate rate_of_sequence(const struct rate_reader *reader,
                                         const struct rate_statement *sequence, struct flow_rate rate)
{
    bool has_rate = false;
    rate.value = 1;
    for (size_t i = 0; i < sequence->selector_count; i++) {
        const struct rate_statement *selector =
            find_best(reader, &sequence->selectors[i], &(enum rate_source){0});
        if (!selector || selector->selector_count)
            continue;
        has_rate = true;
        rate.value = rate.value * selector->rate < UINT32_MAX ? rate.value * selector->rate : UINT32_MAX;
        rate.stale |= selector->stale;
    }
    return has_rate ? rate : (struct flow_rate){.value = 1};
}

static bool is_named_elsewhere(const struct rate_query *query)
{
    BUFFER_EACH (each, &query->table->statements, const struct rate_statement)
        if (each->subject.domain == query->domain && each->stated_in != query->domain)
            return true;
    return false;
}

static struct flow_rate search(const struct rate_reader *reader)
{
    enum rate_source source = RATE_SOURCE_UNKNOWN;
    const struct rate_statement *best = find_best(reader, NULL, &source);
    if (!best)
        return (struct flow_rate){.value = 1};
    struct flow_rate rate = {.value = best->rate,
                             .source = (uint8_t)source,
                             .from_other_domain = best->stated_in != reader->query->domain,
                             .is_named_elsewhere = is_named_elsewhere(reader->query),
                             .stale = best->stale};
    for (size_t k = 0; source == RATE_SOURCE_SAMPLER && k < RATE_KEYS_MAX; k++) {
        const struct rate_key *key = &best->subject.keys[k];
        if (!rate.sampler_element && source_of_key(key->element) == RATE_SOURCE_SAMPLER) {
            rate.sampler_element = (uint16_t)key->element;
            rate.sampler = key->id;
        }
    }
    return best->selector_count ? rate_of_sequence(reader, best, rate) : rate;
}

const struct flow_rate *rate_read(struct rate_reader *reader, struct bytes record)
{
    bool is_same = reader->has_latest;
    for (size_t i = 0; i < reader->key_count; i++) {
        uint64_t id = rate_key_id(record_field(reader->query->layout, record, (size_t)reader->fields[i]));
        is_same = is_same && id == reader->ids[i];
        reader->ids[i] = id;
    }
    if (is_same)
        return &reader->latest;

    uint64_t hash = reader->key_count
                        ? hash_bytes(reader->ids, reader->key_count * sizeof *reader->ids, reader->identity)
                        : reader->identity;
    struct rate_cache_entry *entries = reader->query->cache->entries,
                            *entry = entries ? &entries[hash % CACHE_ENTRIES] : NULL;
    reader->has_latest = true;
    reader->latest = entry && entry->hash == hash ? entry->rate : search(reader);
    if (entry)
        *entry = (struct rate_cache_entry){hash, reader->latest};
    return &reader->latest;
}
