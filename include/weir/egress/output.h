/* An output: its own domains and templates, a queue, and a choice among collectors.
 *
 * The router acquires a domain and a template for each stream of records, and pushes records into
 * the queue. The owner reports the events of the links, and calls output_run by output_deadline.
 * Nothing here touches a socket or a clock. */
#pragma once

#include "weir/base/disk.h"
#include "weir/base/network/link.h"
#include "weir/egress/ids/registry.h"
#include "weir/egress/ids/template_ids.h"
#include "weir/wire/element/dictionary.h"
#include "weir/wire/protocol/output_format.h"
#include "weir/wire/record/structured.h"

/* Why an accepted record is never sent: name, counter label, words for the log. */
#define DROP_REASONS(X)                                                                                \
    X(QUEUE_FULL, "queue_full", "the queue is full, so the oldest go (queue: memory)")                 \
    X(DISK_FULL, "disk_full", "the disk queue or its disk is full, so the oldest go (queue: disk)")    \
    X(DISK_BEHIND, "disk_behind", "the disk fails, or takes them more slowly than they come")          \
    X(DAMAGED, "damaged", "their part of the disk queue is damaged or missing")                        \
    X(SHUTDOWN, "shutdown", "they were still queued when weir stopped (shutdown_timeout)")             \
    X(TOO_LARGE, "too_large", "they or their template are larger than the transport can carry")        \
    X(ABANDONED, "abandoned", "their lifetime ran out before they were acknowledged (sctp: lifetime)") \
    X(NO_FIELDS, "no_fields", "the route's steps, or NetFlow v9, leave none of their fields")          \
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
const char *drop_text(enum drop reason);

/* For each kind, accepted = sent + queued + dropped. A record is sent once its transport has
 * acknowledged it. */
struct output_counters {
    uint64_t accepted[KIND_COUNT], queued[KIND_COUNT];
    uint64_t dropped[DROP_COUNT][KIND_COUNT];
    uint64_t restored;          /* of those accepted, found in the disk queue at start */
    uint64_t fields_removed;    /* that NetFlow v9 cannot carry */
    uint64_t options_forgotten; /* pushed out of the cache that new collectors are served from */
};

struct collector_counters {
    uint64_t sent[KIND_COUNT];
    uint64_t resent[KIND_COUNT]; /* written again: after a failure, or options from the cache */
};

/* Whose address a UDP output sends from. */
struct source_addresses {
    enum { SOURCE_ONE, SOURCE_EXPORTERS, SOURCE_PREFIX } kind;
    struct ip_address prefix;
    struct registry *source_numbers; /* in the prefix */
};

struct output_settings {
    const char *name; /* for the log: "output billing" */
    enum output_format format;
    bool unique_domains, balance;
    bool exporters_apart;           /* exporters that keep their IDs still get domains of their own */
    const struct dictionary *names; /* for JSON; may be NULL */
    bool backpressure; /* all its sources ask output_has_room, so it goes over a quota rather than drop
                          records */
    const uint8_t *domain_key; /* NULL, or 32 bytes */
    struct source_addresses source;
    struct template_ids *template_ids; /* NULL if it shares its collectors with no other output */
    mono_ms replay;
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
    bool probed;       /* it gets nothing until output_health says that it is well */
    struct link *link; /* stays the caller's, and outlives the output */
    size_t weight;
};

struct spool_settings {
    const char *folder;
    uint64_t quota;
    uint64_t drain_rate; /* bytes a second beyond those that arrive; 0 for no limit */
    struct disk *disk;
};

struct output;
struct out_domain;
struct out_template;

/* Up to 64 collectors, in order of preference. The settings must outlive the output. NULL without memory. */
struct output *output_new(const struct output_settings *settings, const struct collector_settings *collectors,
                          size_t count, struct registry *registry);

/* Takes in changed settings, of which those that shape records must stay (domains, format, source), and
 * another list of collectors, told apart by their links. One that is no longer wanted must first be retired.
 */
void output_update(struct output *output, const struct collector_settings *collectors, size_t count,
                   const struct spool_settings *spool);

/* The collector gets no more records, and is closed once it has acknowledged those that it has. */
void output_retire(struct output *output, const struct link *link);

/* Gives back the link of a retired collector that is closed or, with `by_force`, of any. NULL if there is
 * none. */
struct link *output_reap(struct output *output, bool by_force, struct collector_counters *counters);

/* For outputs that share their quotas: the bytes in use, and how many this one may use for now. */
struct queue_bytes {
    uint64_t memory, disk;
};

struct queue_bytes output_usage(const struct output *output);
void output_allow(struct output *output, struct queue_bytes limits);

/* Gives a new output a disk queue, and takes in what that still holds. */
MUST_USE bool output_open_spool(struct output *output, const struct spool_settings *settings,
                                struct instant now, struct problem *problem);

/* Every domain and template must have been released. */
void output_free(struct output *output);

void output_link_event(struct output *output, struct link *link, enum link_event event, struct instant now);

/* The verdict of a collector's probe: why it is ill, or NULL. */
void output_health(struct output *output, const struct link *link, const char *probe_error,
                   struct instant now);

/* Connects, fails over, sends and times out, as far as each is due. Cheap when nothing is. */
void output_run(struct output *output, struct instant now);
mono_ms output_deadline(const struct output *output);

/* Withdraws the templates that nothing uses any more. Call it about once a second. */
void output_tick(struct output *output, struct instant now);

/* To stop: hurry, run until drained or out of time, then finish, which spools the rest, or drops and counts
 * it. */
void output_hurry(struct output *output, struct instant now, mono_ms patience);
void output_resume(struct output *output); /* undoes the hurry */
bool output_is_drained(const struct output *output);
void output_finish(struct output *output, struct instant now);

const struct output_counters *output_counters(const struct output *output);
bool output_holds_records(const struct output *output); /* in memory or on disk */

/* For a source that can wait, and wants to know when it may forget what it has given. While there is room,
 * one more message's records push none out. A mark is secured once all that was accepted before it is
 * acknowledged, synced to the disk queue, or counted as dropped. */
struct output_mark {
    uint64_t run, spooled[KIND_COUNT];
};

bool output_has_room(const struct output *output);
struct output_mark output_mark(struct output *output, struct instant now);
bool output_has_secured(const struct output *output, struct output_mark mark);

/* Whether it has dropped records for want of room or time, which a second try might find. */
bool output_has_lost_since(const struct output *output, mono_ms since);

/* From best to worst. */
enum output_state { OUTPUT_DELIVERING, OUTPUT_QUEUEING, OUTPUT_DROPPING };
enum collector_health { HEALTH_READY, HEALTH_PROBATION, HEALTH_CONNECTING, HEALTH_DOWN };

struct output_report {
    enum output_state state;
    mono_ms since;
    mono_ms dropped_at[DROP_COUNT]; /* flows; 0 for never */
    struct queue_bytes used;
};

struct collector_report {
    enum collector_health health;
    bool active;
    mono_ms since;
    char why[256];
    struct collector_counters counters;
};

struct output_report output_report(struct output *output, struct instant now);
struct collector_report output_collector_report(struct output *output, const struct link *link);

/* NULL without room. */
struct out_domain *out_domain_acquire(struct output *output, const struct origin *origin);
void out_domain_release(struct out_domain *domain);
uint32_t out_domain_id(const struct out_domain *domain);

/* For the router, and lasting beyond its use of the domain as a collector's memory does: the sampling rate
 * that it last stated there by itself, or 0. */
uint32_t *out_domain_own_rate(struct out_domain *domain);

/* The outgoing ID of a domain that a record mentions. */
uint32_t output_map_domain(const struct output *output, const struct origin *origin);

/* The template gets `wanted_id` if that is free. `metadata` is a hash of what options records will say about
 * it, or 0: equal layouts that differ in that are two templates (RFC 7119 4.1). NULL without room. Releasing
 * NULL does nothing. */
struct out_template *out_template_acquire(struct out_domain *domain, struct layout *layout,
                                          uint16_t wanted_id, uint64_t metadata);
struct out_template *out_template_acquire_fields(struct out_domain *domain, const struct field *fields,
                                                 size_t count, size_t scope_count, uint16_t wanted_id);
struct out_template *out_template_ref(struct out_template *out_template);
void out_template_release(struct out_template *out_template);
const struct layout *out_template_layout(const struct out_template *out_template);
uint16_t out_template_id(const struct out_template *out_template);
struct out_domain *out_template_domain(const struct out_template *out_template);

/* For reading the lists in the domain's records. */
struct layout_source out_domain_layouts(struct out_domain *domain);

/* Whether flows cannot be read rightly without its records: a sampling rate, a boot time, an origin. */
bool out_template_is_essential(const struct out_template *out_template);

/* Whether this very options record is the last that the output has sent on its subject, or will. */
bool out_template_has_said(const struct out_template *out_template, struct bytes record);

/* Stops repeating its records from before the last output_update, unless the call above has since found them.
 */
void out_template_forget_unconfirmed(struct out_template *out_template);

/* Queues `count` records of `size` bytes in all, for the caller to write before its next call into
 * the output. On NULL they have been counted as dropped. */
uint8_t *output_push(struct out_template *out_template, size_t size, size_t count, struct instant now);

/* Counts records as accepted and dropped. `domain` may be NULL. */
void output_refuse(struct output *output, struct out_domain *domain, enum record_kind kind, enum drop reason,
                   size_t count, mono_ms now);
