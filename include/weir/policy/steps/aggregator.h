/* Sums flows by key (RFC 7015). The owner keeps the time, and flushes at the end of each interval. */
#pragma once

#include "weir/policy/field/field_name.h"
#include "weir/wire/record/layout.h"

enum key_source { KEY_FIELD, KEY_EXPORTER, KEY_DOMAIN };
enum { AGGREGATE_KEYS_MAX = 32, NO_PREFIX = 255 };

struct aggregate_key {
    enum key_source source;
    struct field_name field;
    uint8_t ipv4, ipv6; /* prefix lengths */
};

struct aggregation {
    struct aggregate_keys {
        struct aggregate_key *items;
        size_t count;
    } by;
    mono_ms every;
    size_t memory;
};

/* "dst_port", "src_ip/24", "src_ip/24/48", "exporter". `text` must outlive the key. */
MUST_USE bool aggregate_key_parse(const char *text, const struct dictionary *site, struct arena *arena,
                                  struct aggregate_key *key, struct problem *problem);

struct aggregate_sink {
    /* One aggregate: its fields, of which only element and length are set, and its record, which is empty
     * if there was no memory for it. The keys come first. */
    void (*emit)(void *owner, const struct field *fields, size_t count, size_t key_count,
                 struct bytes record);
    void *owner;
};

struct aggregator;

struct aggregator *aggregator_new(const struct aggregation *step, struct aggregate_sink sink);

/* Drops what has not been flushed. */
void aggregator_free(struct aggregator *aggregator);

/* Where the records of a batch came from, and what each stands for. */
struct aggregate_input {
    struct ip_address exporter;
    uint32_t domain;
    double rates[BATCH_MAX]; /* the packets that one stands for */
    bool is_ipv6[BATCH_MAX]; /* a template with both families has filler in the one that does not apply */
    uint64_t flow_factor;
};

/* Flushes early rather than exceed its memory. Returns how many records it found no memory for at all. */
size_t aggregator_add(struct aggregator *aggregator, const struct batch *batch,
                      const struct aggregate_input *input);
void aggregator_flush(struct aggregator *aggregator);
uint64_t aggregator_early_flushes(const struct aggregator *aggregator);
