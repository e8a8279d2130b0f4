/* The settings of the `aggregate` step, and the aggregator, which sums flows by key (RFC 7015). The
 * aggregator has no clock, so its owner flushes it at the end of each interval. */
#pragma once

#include "weir/policy/field/field_name.h"
#include "weir/wire/context/family.h"

enum key_source { KEY_FIELD, KEY_EXPORTER, KEY_DOMAIN };
enum { AGGREGATE_KEYS_MAX = 32, NO_PREFIX = 255 };

struct aggregate_key {
    enum key_source source;
    struct field_name field;
    uint8_t ipv4, ipv6; /* the prefix lengths, or NO_PREFIX */
};

struct aggregation {
    struct aggregate_keys {
        struct aggregate_key *items;
        size_t count;
    } by;
    mono_ms every;
    size_t memory;
};

/* Parses a key such as "dst_port", "src_ip/24", "src_ip/24/48" or "exporter". `text` must outlive the key. */
MUST_USE bool aggregate_key_parse(const char *text, const struct dictionary *site, struct arena *arena,
                                  struct aggregate_key *key, struct problem *problem);

struct aggregate_sink {
    /* Receives one aggregate. The first `key_count` fields are its key, and each field has only its element
     * and length set. The record is empty if there was no memory for it. */
    void (*emit)(void *owner, const struct field *fields, size_t count, size_t key_count,
                 struct bytes record);
    void *owner;
};

struct aggregator;

/* Returns NULL without memory. `settings` must outlive the aggregator. */
struct aggregator *aggregator_new(const struct aggregation *settings, struct aggregate_sink sink);

/* Frees the aggregator, or does nothing for NULL. Aggregates that have not been flushed are lost. */
void aggregator_free(struct aggregator *aggregator);

/* What the aggregator must know about the flows of a batch, apart from their fields. */
struct aggregate_input {
    struct ip_address exporter;
    uint32_t domain;
    double rates[BATCH_MAX]; /* each flow's sampling rate, by which its counters are multiplied */
    uint64_t flow_factor;    /* how many flows each one stands for, after `sample` steps */
    struct filler filler;    /* of the flows as they arrived */
    /* For the source and the destination, the tunnelled flows whose key is the IPv4 and not the IPv6 address.
     */
    uint64_t ipv4_ends[2];
    uint64_t continued;     /* the records of flows that have already been counted */
    bool trusts_zero_flows; /* a deltaFlowCount of 0 counts as 0, and not as 1 */
};

/* Adds the flows to their aggregates. If a new key would exceed the memory limit, all aggregates are emitted
 * first. Returns how many flows were lost because no memory could be allocated at all. */
size_t aggregator_add(struct aggregator *aggregator, const struct batch *batch,
                      const struct aggregate_input *input);

/* Emits all aggregates, in the order in which their keys first came, and starts a new interval. */
void aggregator_flush(struct aggregator *aggregator);

/* Returns how often aggregator_add has had to emit the aggregates for lack of memory. */
uint64_t aggregator_early_flushes(const struct aggregator *aggregator);
