/* What the files of ingest/ share with each other. */
#pragma once

#include "ingest/shared_layouts.h"
#include "weir/ingest/ingest.h"
#include "weir/wire/protocol/template_record.h"

/* One address may not take more than its share, however many sessions it opens. */
enum {
    DOMAINS_PER_SESSION = 4096,
    STATE_BYTES_PER_HOST = 32 << 20,
    HELD_BYTES_PER_HOST = 16 << 20,
    PARTIAL_BYTES_PER_HOST = 16 << 20,
    HELD_BYTES = 128 << 20,
};

struct exporter_host {
    struct table_entry entry;
    struct ip_address address;
    struct list sessions; /* the one heard from longest ago first */
    size_t session_count;
    size_t state_bytes; /* domains and templates */
    size_t held_bytes, partial_bytes;
    struct list held;      /* oldest first */
    uint32_t system_rates; /* the domains that have stated a rate for the whole system: 0, 1, or 2 for more */
    uint32_t system_rates_domain;
    bool lends_rates;    /* one domain has stated the rate of another */
    size_t saved_count;  /* domains that have a state file */
    struct buffer rates; /* sampling rates, from its options records */
};

/* Each kind of line has its own rate limit. */
enum log_kind {
    LOG_KIND_LOSS,
    LOG_KIND_HOLDING,
    LOG_KIND_BAD_TEMPLATE,
    LOG_KIND_TEMPLATE_LIMIT,
    LOG_KIND_WITHDRAWAL,
    LOG_KIND_REDEFINITION,
    LOG_KIND_REBOOT,
    LOG_KIND_EXPIRY,
    LOG_KIND_EVICTION,
    LOG_KIND_OTHER_PORT,
    LOG_KIND_DEFINITION,
    LOG_KIND_REPETITION,
    LOG_KIND_UNKNOWN_ELEMENTS,
    LOG_KIND_ORDER,
    LOG_KIND_REJECTED,
    LOG_KIND_UNDECODED = LOG_KIND_REJECTED + REJECT_COUNT,
    LOG_KIND_COUNT = LOG_KIND_UNDECODED + UNDECODED_COUNT,
};

struct ingest {
    const struct ingest_settings *settings;
    struct ingest_sink sink;
    void (*rejected)(void *owner, const struct peer *peer, enum reject reason);
    void *rejected_owner;
    struct ingest_counters counters;
    mono_ms now; /* as given to the call in progress */

    struct table datagram_sessions, hosts, shared_layouts;
    uint64_t seed;
    struct list sessions; /* the one heard from longest ago first */
    struct list stale;    /* domains that the sink has not taken over */
    struct list held;     /* oldest first */
    size_t held_bytes;
    struct list releasable; /* templates whose held data can now be decoded */

    struct broker_message {
        struct message_meta meta;
        uint32_t alias; /* the domain in its header */
    } broker_message;   /* of the message in progress, if it is from a topic */
    struct buffer actions, converted, restored;
    struct list changed;     /* domains */
    struct buffer forgotten; /* struct label: the names of state files */
    size_t saved_count;
    uint16_t staged[65536]; /* by template ID: 1 + the index of the latest action on it */
    struct log_limit log_limits[LOG_KIND_COUNT];
};

/* report.c */
PRINTF_LIKE(3) void domain_log(struct in_domain *domain, enum log_kind kind, const char *format, ...);
void report_rejected(struct ingest *ingest, const struct peer *peer, enum reject reason, const char *outcome);
void report_undecoded(struct in_domain *domain, uint16_t set_id, enum undecoded reason);
void report_loss(struct in_domain *domain, uint32_t lost);
void report_unknown_elements(const struct in_template *in_template);
void report_eviction(struct session *session);

/* session.c */
struct session *datagram_session(struct ingest *ingest, const struct endpoint *from);

/* Both count and log a rejection. */
MUST_USE bool message_accept(struct ingest *ingest, const struct peer *peer, struct bytes data,
                             struct message *message);
void datagram_decode(struct ingest *ingest, const struct peer *peer, const struct message *message);

/* memory.c */
void saved_state_touch(struct in_domain *domain);
void saved_state_note_message(struct in_domain *domain, const struct header *header);
void kept_options_add(struct in_template *in_template, struct bytes records);
bool kept_options_contain(const struct in_template *in_template, struct bytes record);
void kept_options_forget(struct in_template *in_template);
void saved_state_forget_domain(struct in_domain *domain);

/* For the first message after a restore: drops what it shows to be stale, and delivers the options of the
 * rest. */
void saved_state_resume(struct in_domain *domain, const struct message *message, bool rebooted);

/* domain.c */
MUST_USE bool exporter_host_charge(struct exporter_host *host, size_t bytes);
void exporter_host_refund(struct exporter_host *host, size_t bytes);
struct in_domain *domain_find(const struct session *session, const struct header *header);
MUST_USE enum reject domain_add(struct session *session, const struct header *header,
                                struct in_domain **added);
void domain_free(struct in_domain *domain);
void domain_tick(struct in_domain *domain);
void domain_hand_over(struct in_domain *domain); /* if it is stale */
MUST_USE bool domain_charge_type(struct in_domain *domain, size_t cost);

/* Each SCTP stream counts by itself (RFC 7011 3.1). NULL without room. */
struct sequence *domain_sequence(struct in_domain *domain, uint16_t stream);
void domain_restart_sequences(struct in_domain *domain);

/* Like in_domain_template, but first lets the template expire if it is due. */
struct in_template *domain_live_template(struct in_domain *domain, uint16_t id);

/* Takes over the layout. NULL if it is refused. */
struct in_template *domain_define(struct in_domain *domain, uint16_t id, struct layout *layout,
                                  const struct header *header);

/* Forgets the ID's layout and refuses its data, until it is defined again. */
void domain_refuse(struct in_domain *domain, uint16_t id, enum undecoded reason);
bool domain_refuses(const struct in_domain *domain, uint16_t id, enum undecoded *reason);

/* The template of the ID, or a placeholder for data to wait on. NULL without memory. */
struct in_template *domain_await(struct in_domain *domain, uint16_t id);
void in_template_remove(struct in_template *in_template, enum undecoded reason);
void in_template_drop_conversion(struct in_template *in_template);

bool domain_booted_between(const struct in_domain *domain, const struct header *earlier,
                           const struct header *later);

/* hold.c */
void hold_add(struct in_domain *domain, const struct header *header, uint16_t id, struct bytes body);

/* Delivers a defined template's held sets. Those whose lists name a template that is still unknown
 * wait a moment longer, unless `all`. */
void hold_release(struct in_template *in_template, bool all);
void hold_release_lists(struct in_domain *domain, bool all);
void hold_release_pending(struct in_domain *domain);
void hold_discard(struct in_template *in_template, enum undecoded reason);
void hold_expire(struct ingest *ingest);

/* deliver.c; `records` are whole, without padding */
bool records_are_resolved(struct in_template *in_template, struct bytes records, uint16_t *missing);
void deliver_records(struct in_template *in_template, const struct header *header, struct bytes records);
void deliver_derived(struct in_template *in_template, const struct header *header, struct bytes records);
void deliver_again(struct in_template *in_template, struct bytes records);
uint32_t deliver_fixed_records(struct in_domain *domain, const struct message *message);

/* relayed.c; `before` is how many records of the message precede these */
void deliver_broker_records(struct in_template *in_template, const struct header *header,
                            struct bytes records, size_t before);

/* knowledge.c */
void context_read_options(struct in_domain *domain, const struct batch *batch);

/* decode.c */
MUST_USE enum reject decode_message(struct session *session, const struct message *message);
