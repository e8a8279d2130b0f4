/* An output: its own domains and templates, a queue, and a choice among collectors.
 *
 * The router acquires a domain and a template for each stream of records, and pushes records into
 * the queue. The owner reports the events of the links, and calls output_run by output_deadline.
 * Nothing here touches a socket or a clock. */
#pragma once

#include "weir/base/link.h"
#include "weir/egress/registry.h"
#include "weir/wire/layout.h"

/* Why an accepted record is never sent: name, counter label, words for the log. */
#define DROP_REASONS(X)                                                                                \
    X(QUEUE_FULL, "queue_full", "the queue is full, so the oldest go (queue: memory)")                 \
    X(SHUTDOWN, "shutdown", "they were still queued when weir stopped (shutdown_timeout)")             \
    X(TOO_LARGE, "too_large", "they or their template are larger than the transport can carry")        \
    X(ABANDONED, "abandoned", "their lifetime ran out before they were acknowledged (sctp: lifetime)") \
    X(NO_FIELDS, "no_fields", "the route's steps leave none of their fields")                          \
    X(NO_TEMPLATE, "no_template", "they describe a template that this output does not send")           \
    X(ABOUT_MESSAGE, "about_message", "they describe the message or session that brought them")        \
    X(NO_ROOM, "no_room", "the output has no template ID or memory left for them")

enum drop {
#define X(name, label, text) DROP_##name,
    DROP_REASONS(X)
#undef X
        DROP_COUNT
};

const char *drop_label(enum drop reason);

/* For each kind, accepted = sent + queued + dropped. A record is sent once its transport has
 * acknowledged it. */
struct output_counters {
    uint64_t accepted[KIND_COUNT], queued[KIND_COUNT];
    uint64_t dropped[DROP_COUNT][KIND_COUNT];
    uint64_t options_forgotten; /* pushed out of the cache that new collectors are served from */
};

struct collector_counters {
    uint64_t sent[KIND_COUNT];
    uint64_t resent[KIND_COUNT]; /* written again: after a failure, or options from the cache */
};

struct output_settings {
    const char *name; /* for the log: "output billing" */
    bool unique_domains;
    mono_ms retry_first, retry_max, timeout;
    mono_ms failback; /* MONO_NEVER for never */
    size_t queue_memory;
    size_t max_message; /* 0: what suits the link */
    mono_ms refresh_interval;
    size_t refresh_messages;
    bool refresh_reliable; /* refresh templates on reliable transports too */
    bool quiet;            /* its collectors are not worth a log line */
};

struct collector_settings {
    const char *name;
    bool reliable;
    struct link *link; /* stays the caller's, and outlives the output */
};

struct output;
struct out_domain;
struct out_template;

/* Collectors are in order of preference. The settings must outlive the output. NULL without memory. */
struct output *output_new(const struct output_settings *settings, const struct collector_settings *collectors,
                          size_t count, struct registry *registry);

/* Every domain and template must have been released. */
void output_free(struct output *output);

void output_link_event(struct output *output, struct link *link, enum link_event event, struct instant now);

/* Connects, fails over, sends and times out, as far as each is due. Cheap when nothing is. */
void output_run(struct output *output, struct instant now);
mono_ms output_deadline(const struct output *output);

/* Withdraws the templates that nothing uses any more. Call it about once a second. */
void output_tick(struct output *output, struct instant now);

/* To stop: hurry, run until drained or out of time, then finish, which drops and counts the rest. */
void output_hurry(struct output *output, struct instant now);
bool output_is_drained(const struct output *output);
void output_finish(struct output *output, struct instant now);

const struct output_counters *output_counters(const struct output *output);
const struct collector_counters *output_collector_counters(const struct output *output, size_t index);

/* NULL without room. */
struct out_domain *out_domain_acquire(struct output *output, const struct origin *origin);
void out_domain_release(struct out_domain *domain);
uint32_t out_domain_id(const struct out_domain *domain);

/* The outgoing ID of a domain that a record mentions. */
uint32_t output_map_domain(const struct output *output, const struct origin *origin);

/* The template gets `wanted_id` if that is free. NULL without room. Releasing NULL does nothing. */
struct out_template *out_template_acquire(struct out_domain *domain, struct layout *layout,
                                          uint16_t wanted_id);
struct out_template *out_template_ref(struct out_template *format);
void out_template_release(struct out_template *format);
uint16_t out_template_id(const struct out_template *format);
struct out_domain *out_template_domain(const struct out_template *format);
const struct layout *out_domain_layout(const struct out_domain *domain, uint16_t id);

/* Whether flows cannot be read rightly without its records: a sampling rate, a boot time, an origin. */
bool out_template_is_essential(const struct out_template *format);

/* Queues `count` records of `size` bytes in all, for the caller to write before its next call into
 * the output. On NULL they have been counted as dropped. */
uint8_t *output_push(struct out_template *format, size_t size, size_t count, struct instant now);

/* Counts records as accepted and dropped. `domain` may be NULL. */
void output_refuse(struct output *output, struct out_domain *domain, enum record_kind kind, enum drop reason,
                   size_t count, mono_ms now);
