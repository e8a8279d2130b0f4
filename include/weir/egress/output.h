/* An output is an Exporting Process (RFC 7011): it has its own domains and templates, a queue, and one or
 * more collectors.
 *
 * The router acquires a domain and a template for each stream of records, and pushes records into
 * the queue. The owner reports the events of the links, and calls output_run by output_deadline.
 * Nothing here touches a socket or a clock. */
#pragma once

#include "weir/base/disk.h"
#include "weir/base/network/link.h"
#include "weir/egress/ids/rate_marks.h"
#include "weir/egress/ids/registry.h"
#include "weir/egress/ids/template_ids.h"
#include "weir/wire/context/named_exporters.h"
#include "weir/wire/context/rate_table.h"
#include "weir/wire/element/dictionary.h"
#include "weir/wire/protocol/output_format.h"
#include "weir/wire/protocol/profile.h"
#include "weir/wire/record/structured.h"

/* The reasons for which an accepted record is never sent. Each row has the enum name, the counter label and
 * the words for the log. */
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
    X(NO_ROOM, "no_room", "the output has no template ID or memory left for them")                     \
    X(PROFILE, "profile", "the profile states the rate itself, or its collector cannot read them")

enum drop {
#define X(name, label, text) DROP_##name,
    DROP_REASONS(X)
#undef X
        DROP_COUNT
};

/* Returns the reason's label in metrics and status. */
const char *drop_label(enum drop reason);

/* Returns the reason's explanation for the log. */
const char *drop_text(enum drop reason);

/* For each kind, accepted = sent + queued + dropped. A record is sent once its transport has
 * acknowledged it. */
struct output_counters {
    uint64_t accepted[KIND_COUNT], queued[KIND_COUNT];
    uint64_t dropped[DROP_COUNT][KIND_COUNT];
    uint64_t restored;          /* of those accepted, found in the disk queue at start */
    uint64_t fields_removed;    /* that NetFlow v9 cannot carry */
    uint64_t options_forgotten; /* evicted from the options cache */
};

struct collector_counters {
    uint64_t sent[KIND_COUNT];
    uint64_t resent[KIND_COUNT]; /* written again: after a failure, or options from the cache */
};

/* The addresses that a UDP output sends from: the link's own, each exporter's, or one from a prefix for each
 * exporter. */
struct source_addresses {
    enum { SOURCE_ONE, SOURCE_EXPORTERS, SOURCE_PREFIX } kind;
    struct ip_address prefix;
    struct registry *source_numbers; /* gives each exporter its number in the prefix */
};

/* Members without a comment have the name of their key in the configuration. */
struct output_settings {
    const char *name; /* for the log: "output billing" */
    enum output_format format;
    enum profile_id profile;
    bool events_as_netflow9;        /* as in struct output_config */
    bool unique_domains;            /* `domains: unique` */
    bool balance;                   /* `mode: balance` */
    bool exporters_apart;           /* exporters that keep their IDs still get domains of their own */
    const struct dictionary *names; /* for a format with FORMAT_NAMES_ELEMENTS; may be NULL */
    const struct named_exporters *exporters; /* for the labels in such a format; may be NULL */
    /* All its listeners ask output_has_room first, so it goes over a quota rather than drop records. */
    bool backpressure;
    const uint8_t *domain_key; /* NULL, or 32 bytes */
    struct source_addresses source;
    struct template_ids *template_ids; /* NULL if it shares its collectors with no other output */
    struct rate_marks *rate_marks;     /* NULL if nothing is kept for a restart */
    uint64_t name_hash;                /* stands for the output in `rate_marks` */
    mono_ms replay;
    mono_ms retry_first, retry_max, timeout;
    mono_ms failback; /* MONO_NEVER for never */
    size_t queue_memory;
    size_t max_message; /* 0 for the size that the link prefers */
    mono_ms refresh_interval;
    size_t refresh_messages;
    bool refresh_reliable; /* refresh templates on reliable transports too */
    bool quiet;            /* do not log when its collectors come up or go down */
};

struct collector_settings {
    const char *name;
    bool reliable;
    bool probed;       /* it gets nothing until output_health reports no error */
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

/* Makes an output with up to 64 collectors, given in order of preference. The settings must outlive the
 * output. Returns NULL without memory. */
struct output *output_new(const struct output_settings *settings, const struct collector_settings *collectors,
                          size_t count, struct registry *registry);

/* Applies the settings, which the owner has changed in place, and a new list of collectors. The settings for
 * domains, format and source must stay the same. Collectors are told apart by their links, and one that is no
 * longer wanted must first be retired. */
void output_update(struct output *output, const struct collector_settings *collectors, size_t count,
                   const struct spool_settings *spool);

/* Sends no more records to the collector. It is closed once it has acknowledged those that it has. */
void output_retire(struct output *output, const struct link *link);

/* Removes a retired collector that is closed or, with `by_force`, any retired one. Returns its link and fills
 * in its `counters`, or returns NULL if there is none. */
struct link *output_reap(struct output *output, bool by_force, struct collector_counters *counters);

/* Sizes of the memory queue and the disk queue. */
struct queue_bytes {
    uint64_t memory, disk;
};

/* Returns the bytes that the queues use now. */
struct queue_bytes output_usage(const struct output *output);

/* Sets how many bytes the queues may use for now. It is for outputs that share their quotas. */
void output_allow(struct output *output, struct queue_bytes limits);

/* Gives a new output a disk queue, and restores the records that are still in its folder. */
MUST_USE bool output_open_spool(struct output *output, const struct spool_settings *settings,
                                struct instant now, struct problem *problem);

/* Finishes and frees the output, or does nothing for NULL. Every domain and template must have been
 * released. */
void output_free(struct output *output);

/* Takes an event of a collector's link. An event of any other link is ignored. */
void output_link_event(struct output *output, struct link *link, enum link_event event, struct instant now);

/* Takes the result of a collector's health probe. `probe_error` says why it failed, or is NULL. */
void output_health(struct output *output, const struct link *link, const char *probe_error,
                   struct instant now);

/* Connects, fails over, sends and times out, as far as each is due. It is cheap when nothing is due. */
void output_run(struct output *output, struct instant now);

/* Returns when output_run is next due, or MONO_NEVER. */
mono_ms output_deadline(const struct output *output);

/* Withdraws unused templates, frees unused domains and reports losses. Call it about once a second. */
void output_tick(struct output *output, struct instant now);

/* Begins a stop: records go out without waiting for full messages, and retries come sooner. `patience` is how
 * long the stop may take. Keep calling output_run until output_is_drained or that time is over, and then call
 * output_finish. */
void output_hurry(struct output *output, struct instant now, mono_ms patience);

/* Undoes output_hurry. */
void output_resume(struct output *output);

/* Returns whether a stop has nothing more to wait for. */
bool output_is_drained(const struct output *output);

/* Closes the collectors. What is still queued goes to the disk queue, or is counted as dropped. A second call
 * does nothing. */
void output_finish(struct output *output, struct instant now);

/* Returns the counters, which stay current for as long as the output lives. */
const struct output_counters *output_counters(const struct output *output);

/* Returns whether any record is queued, in memory or on disk. */
bool output_holds_records(const struct output *output);

/* A point in the stream of accepted records. It lets a Kafka listener know when it may commit an offset. */
struct output_mark {
    uint64_t run, spooled[KIND_COUNT];
};

/* Returns whether the records of one more message can be queued without dropping others. */
bool output_has_room(const struct output *output);

/* Returns the point after all records accepted so far. */
struct output_mark output_mark(struct output *output, struct instant now);

/* Returns whether each record before the mark is acknowledged, synced to the disk queue, or counted as
 * dropped. After output_finish, it returns whether the stop dropped nothing. */
bool output_has_secured(const struct output *output, struct output_mark mark);

/* Returns whether the output has dropped records for lack of room or time, so that reading them again might
 * deliver them. */
bool output_has_lost_since(const struct output *output, mono_ms since);

/* Both enums go from best to worst. */
enum output_state { OUTPUT_DELIVERING, OUTPUT_QUEUEING, OUTPUT_DROPPING };
enum collector_health { HEALTH_READY, HEALTH_PROBATION, HEALTH_CONNECTING, HEALTH_DOWN };

struct output_report {
    enum output_state state;
    mono_ms since;
    mono_ms dropped_at[DROP_COUNT]; /* when flows were last dropped; 0 for never */
    struct queue_bytes used;
};

struct collector_report {
    enum collector_health health;
    bool active;
    mono_ms since;
    char why[256];
    struct collector_counters counters;
};

/* Returns the output's state, for `weir status` and the metrics. */
struct output_report output_report(struct output *output, struct instant now);

/* Returns the state of the collector with this link, which must belong to the output. */
struct collector_report output_collector_report(struct output *output, const struct link *link);

/* Returns the outgoing domain for this origin, and creates it if needed. The caller must release it. Returns
 * NULL without room. */
struct out_domain *out_domain_acquire(struct output *output, const struct origin *origin);

/* Releases the domain, or does nothing for NULL. It stays a while, in case its exporter comes back. */
void out_domain_release(struct out_domain *domain);

/* Returns the Observation Domain ID in the domain's message headers. */
uint32_t out_domain_id(const struct out_domain *domain);

/* Returns whether more than one incoming domain uses the domain. */
bool out_domain_is_shared(const struct out_domain *domain);

/* Counts `bytes` against the exporter's limit until the domain is freed. Returns false if they do not fit. */
MUST_USE bool out_domain_charge(struct out_domain *domain, size_t bytes);

/* Makes the domain's origin record name this exporter. It does nothing in a domain without such a record. */
void out_domain_name_origin(struct out_domain *domain, const struct exporter_domain *origin);

/* What the collectors have been told about sampling rates in one domain. The router fills it in. It is kept
 * with the domain because it must outlast the router's use of the domain, as a collector's memory does. */
struct stated_rates {
    bool has_own_rate;  /* weir's own statement about the whole domain has not been replaced by the exporter's
                         */
    bool in_records;    /* the table cannot be relied on, so each flow must state its rate */
    uint32_t bare_rate; /* of the last statement without a sampler or an algorithm; 0 if that is not known */
    uint64_t arrivals;
    struct rate_table table;
};

struct stated_rates *out_domain_stated_rates(struct out_domain *domain);

/* Keeps `has_own_rate` and `in_records` for a restart. Call it when either has changed, or with `news` when
 * the table has. `news` may be NULL. */
void out_domain_save_stated_rates(struct out_domain *domain, const struct rate_statement *news);

/* Returns where the router notes that the output has passed on a rate for an exporter's whole system. */
bool *output_has_system_rate(struct output *output);

/* Returns the outgoing ID of a domain that a record mentions. It does not create the domain. */
uint32_t output_map_domain(const struct output *output, const struct origin *origin);

/* Returns a reference to the domain's template for this layout, and creates it if needed. It gets `wanted_id`
 * if that is free. `metadata` is a hash of what options records will say about it, or 0; equal layouts that
 * differ in that are two templates (RFC 7119 4.1). Returns NULL without room. */
struct out_template *out_template_acquire(struct out_domain *domain, struct layout *layout,
                                          uint16_t wanted_id, uint64_t metadata);

/* Works like out_template_acquire, for a list of fields and no metadata. */
struct out_template *out_template_acquire_fields(struct out_domain *domain, const struct field *fields,
                                                 size_t count, size_t scope_count, uint16_t wanted_id);

/* Takes another reference to a template that is in use, and returns the template. */
struct out_template *out_template_ref(struct out_template *out_template);

/* Releases a reference, or does nothing for NULL. Records that are already queued are still sent. */
void out_template_release(struct out_template *out_template);

/* Returns the layout of the records that output_push takes, whatever the output's format. */
const struct layout *out_template_layout(const struct out_template *out_template);

/* Changes queued records to what a collector would read from the output's format, if they were sent `now`.
 * The records may then be in `scratch`. Returns a reference to their layout, or NULL if the format cannot
 * carry them. A lack of memory fails `scratch`. */
struct layout *out_template_preview(const struct out_template *out_template, struct bytes *records,
                                    struct instant now, struct buffer *scratch);

/* Returns the outgoing Template ID. */
uint16_t out_template_id(const struct out_template *out_template);

/* Returns the template's domain, without acquiring it. */
struct out_domain *out_template_domain(const struct out_template *out_template);

/* Returns a way to look up the domain's templates, for reading the lists in its records. */
struct layout_source out_domain_layouts(struct out_domain *domain);

/* Returns whether flows would be misread without the template's options records, which give a sampling rate,
 * a boot time or an origin. */
bool out_template_is_essential(const struct out_template *out_template);

/* Returns whether exactly this options record is the last that the output has sent on its subject, or will
 * send. If so, the record is confirmed for out_template_forget_unconfirmed. */
bool out_template_has_said(const struct out_template *out_template, struct bytes record);

/* Stops repeating the template's records from before the last output_update, unless out_template_has_said has
 * confirmed them since. */
void out_template_forget_unconfirmed(struct out_template *out_template);

/* Queues `count` records of `size` bytes in all. The caller must write them to the result before its next
 * call into the output. If the result is NULL, they have been counted as dropped. */
uint8_t *output_push(struct out_template *out_template, size_t size, size_t count, struct instant now);

/* Counts records as accepted and dropped. `domain` may be NULL. */
void output_refuse(struct output *output, struct out_domain *domain, enum record_kind kind, enum drop reason,
                   size_t count, mono_ms now);
