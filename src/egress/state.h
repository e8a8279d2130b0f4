/* What the files of egress/ share with each other. */
#pragma once

#include "egress/queue/queue.h"
#include "weir/base/log.h"
#include "weir/base/table.h"
#include "weir/egress/output.h"
#include "weir/wire/protocol/encoder.h"
#include "weir/wire/protocol/netflow9_export.h"

/* Queued runs hold no reference: an unused template stays until the queue has passed its mark. */
enum template_state {
    TEMPLATE_IN_USE,
    TEMPLATE_UNUSED,
    TEMPLATE_WITHDRAWN, /* withdrawn; a UDP collector may still know the ID, so it is not given out yet */
};

struct out_template {
    struct out_domain *domain;
    struct layout *layout;
    uint16_t id;
    bool essential;
    bool repeated;  /* its latest records go into every standalone message */
    bool shares_id; /* it is in the settings' template_ids */
    enum template_state state;
    size_t references;
    size_t wire_size; /* of its template record */
    struct netflow9_template netflow9;
    uint64_t serial; /* the order of announcement within the domain */

    struct template_key {
        uint64_t layout_hash;
        uint32_t domain, wanted_id;
    } key;
    uint64_t id_key;
    struct table_entry by_key, by_id;
    struct list node;       /* in the domain, unless resting */
    struct list state_node; /* in the output's list of the unused or the resting */
    uint64_t queue_mark, spool_mark;
    uint64_t described_mark; /* of the last record that its options describe, when it fell out of use */
    mono_ms since;           /* when a tick first saw this state; 0 before that */
    struct list cached;
    struct list described_by; /* cached options whose scope is this template; they die with it */
    size_t queued;            /* records; those found on disk are left out */
    size_t in_flight;         /* options records, which may be newer than the cached ones */
    uint64_t last_message;    /* the number of the last standalone message that has it */
};

/* What one collector's session knows of a domain. */
struct domain_session {
    uint64_t epoch; /* the rest is stale unless this is the collector's */
    uint64_t announced_serial;
    uint32_t sequence;
    size_t messages; /* with data, since the templates were last sent */
};

/* What the domains and templates of one exporter address take up, also after the exporter has let go of them.
 */
struct exporter_usage {
    struct table_entry entry;
    struct ip_address address;
    size_t bytes, cached_bytes;
};

enum { BYTES_PER_EXPORTER = 32 << 20 };

static inline bool exporter_usage_has_room(const struct exporter_usage *usage, size_t bytes)
{
    return usage->bytes + bytes <= BYTES_PER_EXPORTER;
}

/* Stamps `since` at first sight. */
static inline bool has_lasted(mono_ms *since, mono_ms duration, mono_ms now)
{
    if (!*since)
        *since = now;
    return now - *since >= duration;
}

/* See recap.h. */
struct repeated_options {
    struct buffer entries;
    const struct collector *collector;
    uint64_t epoch;         /* the collector's */
    struct list stale_node; /* while it may differ from the cache */
    bool overflowed;
};

struct out_domain {
    struct output *output;
    struct exporter_usage *usage; /* of the first exporter to use it */
    struct id_request request;    /* of that exporter */
    bool registered;
    uint32_t id; /* unique in the output */
    uint32_t
        shown_id; /* in headers; differs where exporters keep their IDs, and are told apart by `source` */
    struct ip_address source;
    uint32_t source_number;      /* held in the prefix's registry, or 0 */
    struct collector *collector; /* that its records wait for */
    uint16_t stream_key;
    size_t users;
    struct table_entry entry;
    struct list node, idle_node;
    mono_ms idle_since;

    struct list templates;   /* by serial */
    size_t template_count;   /* the resting ones too */
    size_t largest_template; /* that it has ever had, on the wire */
    uint64_t last_serial;
    uint16_t last_fresh_id;
    struct out_template *origin_template, *loss_template;

    struct list cached; /* oldest first */
    size_t cached_bytes;
    struct list missed; /* cached records that the collector has not seen, or has seen an older one after */
    uint64_t flow_mark, record_mark; /* the queue's mark at its latest flow, and record of any kind */
    struct repeated_options repeated_options;
    struct dictionary types; /* for JSON: from its type records */
    uint32_t own_rate;
    uint32_t unreported_drops;
    struct losses {
        uint64_t flows, packets, octets, first_ms, last_ms;
    } losses;
    struct list loss_node; /* while the collector has not been told the latest */

    struct list refresh_node;
    mono_ms refresh_due;              /* 0: its collector has not been told of the domain yet */
    struct run *first_run, *last_run; /* of the batch being encoded */
    struct out_domain *next_in_batch;
    struct domain_session spooled;   /* what the newest segment of the disk queue knows */
    struct domain_session *sessions; /* by collector */
    size_t cost;                     /* to its account */
};

/* The latest options record on one subject. */
struct cached_options {
    struct out_template *out_template;
    struct table_entry entry;
    struct list node, template_node, missed_node, subject_node;
    uint64_t key[2];
    uint64_t serial;   /* of its run */
    uint64_t revision; /* of the output, when this was last said */
    bool own;          /* made by the output, and so outside its ledger */
    size_t len;
    uint8_t record[];
};

enum collector_state {
    COLLECTOR_DOWN,
    COLLECTOR_CONNECTING,
    COLLECTOR_SETTLING,  /* open, but the peer may yet refuse */
    COLLECTOR_PROBATION, /* back after a failure; gets traffic only if no other can take it */
    COLLECTOR_READY,
};

struct collector {
    struct output *output;
    size_t index;
    struct collector_settings settings;
    struct collector_counters counters;

    enum collector_state state;
    mono_ms since, deadline;
    mono_ms up_or_down_at; /* when it last came up or went down */
    bool retired;
    mono_ms backoff; /* before the next attempt; 0 until one has failed */
    mono_ms next_probe;
    unsigned stalls;     /* in a row */
    bool probe_failed;   /* by its probe, or for want of one so far */
    bool blocked_others; /* on probation for holding up the others */
    struct problem last_failure;
    struct log_limit log_limit;

    uint64_t epoch;
    uint64_t export_seconds; /* of its latest message */
    struct encoder encoder;
    bool blocked;     /* until the link is writable */
    uint64_t written; /* bytes that the link has taken in this session */
    uint64_t acknowledged;
    mono_ms progress_at; /* when it last took bytes, or had none waiting */
    mono_ms checked_at;
    bool answering, reported_full;
    struct buffer in_flight; /* what is not acknowledged yet, in order */
    size_t first_in_flight;

    struct list refresh_order;  /* its domains, the one due first at the head */
    mono_ms refresh_not_before; /* refreshes have a pace of their own, so that they never hold up data */
    mono_ms flush_due;
    int64_t credit; /* bytes that may go to an unreliable collector at once */
    mono_ms credited_at;
};

struct output {
    const struct output_settings *settings;
    struct registry *registry;
    struct output_counters counters;
    struct instant now; /* as given to the call in progress */
    struct queue queue;
    struct spool *spool; /* NULL without a disk queue */
    struct buffer scratch;
    bool restoring, hurried, finished;

    struct table exporter_usages, domains, templates, template_ids, cache;
    uint64_t seed, revision; /* the second counts calls of output_update */
    size_t cached_bytes;
    uint64_t changes; /* to what a checkpoint holds of the domains */
    struct list domain_list, unreported, stale_repeated_options;
    struct list idle_domains, unused_templates, withdrawn_templates;
    size_t idle_count;
    uint16_t next_stream_key;
    uint64_t self_contained_messages;

    struct log_limit drop_logs[DROP_COUNT], oversize_log, cache_log, switch_log, replay_log, spool_log,
        format_log, source_log;
    /* A bit for each collector: those that domains were last shared out among, and those of them still up. */
    uint64_t chosen, serving;
    bool needs_selection; /* a collector has since given runs back */
    struct output_report report;
    mono_ms delivering_at;
    mono_ms lost_at; /* see output_has_lost_since; 0 for never */

    /* A collector keeps its place for life. A place without a link is vacant, and behaves like a collector
     * that stays down. */
    size_t collector_count, ranked_count;
    uint8_t ranking[QUEUE_READERS_MAX]; /* those that are not retired, in order of preference */
    struct collector collectors[QUEUE_READERS_MAX];
};

static inline uint64_t collector_bit(const struct collector *collector)
{
    return 1ULL << collector->index;
}

static inline bool collector_serves(const struct collector *collector)
{
    return collector->output->serving & collector_bit(collector);
}

/* output.c; the first only queues, and the second drops the oldest run that waits */
uint8_t *output_enqueue(struct out_template *out_template, size_t size, size_t count);
bool output_drop_oldest(struct output *output, enum drop reason);

/* losses.c: these count accepted records as dropped; the second, those of them that were queued */
void output_drop(struct output *output, struct out_domain *domain, enum record_kind kind, enum drop reason,
                 size_t count);
void output_drop_queued(struct out_template *out_template, struct bytes records, size_t count,
                        enum drop reason);

/* The template and the record that tell a domain's losses. NULL without room. */
enum { LOSS_RECORD_LEN = 44 };
struct out_template *losses_describe(struct out_domain *domain, uint8_t *record);

/* roster.c */
MUST_USE bool collector_set_configure(struct output *output, const struct collector_settings *collectors,
                                      size_t count);
struct collector *collector_set_find(struct output *output, const struct link *link);

/* report.c */
void report_observe(struct output *output);

/* choice.c */
uint64_t selection_wanted(const struct output *output);
bool selection_is_due(const struct output *output);
void selection_make(struct output *output);
mono_ms selection_deadline(const struct output *output);
struct collector *selection_for(struct output *output, const struct out_domain *domain);

/* domains.c */
void domains_tick(struct output *output);
void domains_free(struct output *output); /* after templates_free */
MUST_USE bool domains_grow_sessions(struct output *output, size_t collector_count);
MUST_USE bool domain_charge(struct out_domain *domain, size_t bytes); /* until it ends */
void domain_make_due(struct out_domain *domain);

/* For what the disk queue held at start; they stay until it has passed. `claim` may be NULL. */
struct out_domain *domain_restore(struct output *output, uint32_t id, uint32_t shown_id,
                                  const struct id_request *request);

/* templates.c */
void templates_tick(struct output *output);
void templates_free(struct output *output);
struct out_template *domain_template(const struct out_domain *domain, uint16_t id);

/* The first whose serial is higher, or NULL; the rest follow it in the domain's list. */
struct out_template *domain_templates_after(const struct out_domain *domain, uint64_t serial);

/* Whether nothing uses it, and no record that it describes is left from when something did. */
bool template_is_obsolete(const struct out_template *out_template);

/* As domain_restore. */
void template_restore(struct out_domain *domain, uint16_t id, struct layout *layout);

/* options_cache.c; `serial` is the run's, and keeps an older record from replacing a newer one */
enum cache_source { CACHE_OWN, CACHE_SENT, CACHE_DROPPED };
void cache_put(struct out_template *out_template, struct bytes records, uint64_t serial,
               enum cache_source source);

/* For an old record that is being resent: if the cache has a newer one, that must follow it again. */
void cache_note_resend(struct out_template *out_template, struct bytes record, uint64_t serial);
void cache_remove(struct cached_options *cached);
void cache_forget(struct out_template *out_template);

/* compose.c: these write messages into the collector's encoder */
void compose_announcements(struct collector *collector, mono_ms due_by, size_t budget);
void compose_data(struct collector *collector, size_t budget);
void compose_withdrawal(struct collector *collector, const struct out_template *out_template);
void compose_losses(struct out_domain *domain);
void compose_probe(struct collector *collector);

static inline bool collector_is_self_contained(const struct collector *collector)
{
    return collector->settings.link && collector->settings.link->self_contained;
}

/* A generous guess at what records grow to in messages, by which work is cut into pieces that do not hold up
 * the loop. */
static inline size_t composed_size(const struct out_template *out_template, size_t size, size_t count)
{
    enum { JSON_PER_FIELD = 48, JSON_PER_BYTE = 4, JSON_PER_LIST_BYTE = 64 };
    const struct out_domain *domain = out_template->domain;
    const struct layout *layout = out_template->layout;
    if (domain->output->settings->json)
        return size * (layout->has_lists ? JSON_PER_LIST_BYTE : JSON_PER_BYTE) +
               count * (layout->count + 2) * JSON_PER_FIELD;
    bool may_carry_another = layout->scope_count && collector_is_self_contained(domain->collector);
    return may_carry_another && layout_find(layout, IE_templateId) >= 0
               ? size + count * domain->largest_template
               : size;
}

/* A run is composed in one piece, so it stops growing here. */
enum { COMPOSED_RUN_MAX = 128 << 10 };

static inline bool collector_gets_refreshes(const struct collector *collector)
{
    /* NetFlow v9 lets templates expire on any transport, and a topic has readers that join late. */
    const struct output_settings *settings = collector->output->settings;
    return !collector->settings.reliable || settings->refresh_reliable || settings->netflow9 ||
           collector_is_self_contained(collector);
}

/* Records that have been written, and the place in the session at which their message ends. */
struct in_flight_records {
    struct run *run;
    uint64_t end;
    uint32_t size, count;
    uint8_t unsent; /* 1 + the enum drop for which it was not written after all; or 0 */
    bool cached;    /* options that the cache has got already */
};

/* sender.c */
void sender_reset(struct collector *collector);
void sender_update(struct collector *collector);
void sender_renew(struct collector *collector);
void sender_activate(struct collector *collector);
/* Lets the cache have the options in flight for domains that have gone to other collectors. */
void sender_cache_moved_options(struct collector *collector);
void sender_settle(struct collector *collector);

/* Writes what is composed and, if `with_data`, what is due from the queue. May leave the link broken. */
void sender_send(struct collector *collector, bool with_data);
mono_ms sender_deadline(const struct collector *collector, bool with_data);
bool sender_has_backlog(const struct collector *collector);

static inline bool sender_is_waiting(const struct collector *collector)
{
    return collector->acknowledged < collector->written || collector->encoder.bytes.len ||
           collector->in_flight.len;
}

/* When it last showed that it takes what it is given. */
static inline mono_ms sender_alive_at(const struct collector *collector)
{
    bool owed = collector->acknowledged < collector->written || collector->blocked;
    return owed ? collector->progress_at : collector->output->now.mono;
}

/* Long enough for a hiccup, and short enough to have records on disk within a second. */
#define STUCK_AFTER ((mono_ms)500)

/* collector.c */
void collector_health(struct collector *collector, const char *probe_error);
void collector_event(struct collector *collector, enum link_event event);
void collector_update(struct collector *collector);
void collector_run(struct collector *collector);
void collector_check_link(struct collector *collector);
void collector_close(struct collector *collector, bool orderly);
mono_ms collector_deadline(const struct collector *collector);

static inline bool collector_is_up(const struct collector *collector)
{
    return collector->state == COLLECTOR_PROBATION || collector->state == COLLECTOR_READY;
}
