/* The exporters of one listener: messages go in, batches of IPFIX records come out.
 *
 * An ingest owns sessions, a session owns domains, a domain owns templates, and a template owns the
 * data that waits for it. Nothing here touches a socket or a clock. */
#pragma once

#include "weir/base/log.h"
#include "weir/base/meter.h"
#include "weir/base/network/message_meta.h"
#include "weir/base/network/peer.h"
#include "weir/base/table.h"
#include "weir/ingest/sequence.h"
#include "weir/wire/element/dictionary.h"
#include "weir/wire/protocol/input_protocol.h"
#include "weir/wire/record/structured.h"

/* Why a data set was never decoded: name, counter label, words for the log. */
#define UNDECODED_REASONS(X)                                                     \
    X(NO_TEMPLATE, "no_template", "its template did not come in time")           \
    X(HOLD_FULL, "hold_full", "too much data is waiting for templates")          \
    X(WITHDRAWN, "withdrawn", "its template was withdrawn")                      \
    X(INVALID_TEMPLATE, "invalid_template", "its template was rejected")         \
    X(REBOOTED, "rebooted", "the exporter rebooted before it sent the template") \
    X(MALFORMED, "malformed", "it does not fit its template")                    \
    X(RESERVED_ID, "reserved_id", "its ID is reserved")                          \
    X(NO_MEMORY, "no_memory", "out of memory")

enum undecoded {
#define X(name, label, text) UNDECODED_##name,
    UNDECODED_REASONS(X)
#undef X
        UNDECODED_COUNT
};

const char *undecoded_label(enum undecoded reason);

struct ingest_counters {
    uint64_t messages;
    uint64_t records[KIND_COUNT], unrouted[KIND_COUNT];
    uint64_t lost_upstream; /* a missing v9 packet counts as one record */
    uint64_t rejected[REJECT_COUNT];
    uint64_t undecoded[UNDECODED_COUNT];
    uint64_t templates_invalid, templates_over_limit;
    uint64_t sessions_evicted;
    uint64_t sessions, held_sets; /* now */
};

struct ingest_settings {
    const char *name; /* for the log: "listener routers" */
    bool reliable;    /* templates never expire, and can be withdrawn */
    bool from_broker; /* its messages are from a topic, and bring what they need; so any session can make room
                       */
    bool ignore_source_port;
    bool keeps_options; /* the latest on each subject, for in_domain_resend_options */
    bool remembers;     /* ingest_next_change will be called */
    mono_ms template_lifetime;
    mono_ms hold;
    size_t sessions, sessions_per_source, templates;
    struct bytes
        names; /* for trying a policy out: the certificate names that datagram sessions pretend to have */
};

/* What every message needs comes first, within few cache lines. */
struct in_template {
    struct table_entry entry;
    uint16_t id;
    bool wants_boot_time;
    bool carried_data; /* some data set has used it, so it is not just for lists */
    struct in_domain *domain;
    struct layout *layout;        /* as sent; NULL while only data for the ID has come */
    struct transform *conversion; /* the shape's; chosen at first use */
    void *user;                   /* the sink's */
    mono_ms last_used;
    size_t list_waits; /* its sets among the domain's */

    uint64_t generation; /* the domain's, when it was defined */
    size_t types_seen;   /* options: the domain's `type_changes` at its latest records */
    struct shared_layout *shared_layout;
    struct list node;
    struct list release_node;
    struct header defined_in;
    struct list held;
    struct list options; /* its latest records, if the ingest keeps them */
};

struct in_domain {
    struct session *session;
    const struct input_protocol *protocol;
    struct domain_key {
        uint32_t id, version;
    } key;
    uint64_t generation;               /* goes up with each new template */
    void *user;                        /* the sink's */
    struct list templates[KIND_COUNT]; /* oldest first */
    uint64_t lost_upstream, undecoded_sets, held_sets;
    struct list awaited;     /* IDs that only data has come for */
    struct dictionary types; /* from its type records */

    bool types_changed;
    size_t type_changes; /* how often they have */
    size_t types_cost;
    struct table_entry entry;
    struct list node;
    struct list stale_node; /* while `user` belongs to an earlier sink */
    struct table by_id;
    struct list list_waits; /* held sets that wait for the templates of their lists, in order */
    struct refusals *refusals;
    struct sequence sequence;       /* of stream 0 */
    struct buffer stream_sequences; /* struct stream_sequence, for the further SCTP streams in use */
    struct header newest_templates; /* v9: of the packet that last brought some */
    uint64_t boot_ms;               /* IPFIX: from systemInitTimeMilliseconds; 0 if unknown */
    uint32_t alias;                 /* the ID that it has in a topic */
    uint32_t protocol_state;
    mono_ms last_seen;
    mono_ms expiry_due; /* no template expires before */

    struct table kept_options;
    struct saved_state {
        struct list node; /* while it has changed since it was saved */
        uint32_t sequence, saved_sequence;
        mono_ms saved_at; /* 0 if there is no file */
        bool restored;    /* and not heard from since */
    } saved_state;
};

struct session {
    struct ingest *ingest;
    struct peer peer;
    struct list domains;
    uint64_t records[KIND_COUNT], lost_upstream, unrouted_flows;
    struct meter flow_meter;
    mono_ms last_seen;

    bool connected; /* its transport ends it; others end by silence */
    struct table_entry entry;
    struct list node, host_node;
    struct exporter_host *host;
    struct table by_key;
    size_t template_count, partial_bytes;
};

struct ingest_sink {
    /* The batch has the template's converted layout, which stays the same until `template_gone`.
     * Derived records are weir's own, such as the sampling rate from a v5 header. */
    void (*records)(void *owner, struct in_template *in_template, const struct batch *batch, bool derived);
    /* Called for those whose `user` is set, templates before their domain. */
    void (*template_gone)(struct in_template *gone);
    void (*domain_gone)(struct in_domain *gone);
    void *owner;
    void (*defined)(void *owner, struct in_template *in_template); /* may be NULL */
    /* See ingest_redirect. */
    void (*take_over)(void *owner, struct in_domain *domain);
};

/* NULL without memory. The settings must outlive it. */
struct ingest *ingest_new(const struct ingest_settings *settings, struct ingest_sink sink);

/* Ends every session, and counts what was still held. The counters stay readable. */
void ingest_finish(struct ingest *ingest);
void ingest_free(struct ingest *ingest);
const struct ingest_counters *ingest_counters(const struct ingest *ingest);

/* Struct session by `node`; the one heard from longest ago first. */
const struct list *ingest_sessions(const struct ingest *ingest);

/* Tells `owner` of each rejected message. */
void ingest_watch_rejections(struct ingest *ingest,
                             void (*rejected)(void *owner, const struct peer *peer, enum reject reason),
                             void *owner);

/* From now on records go to another sink, which takes each domain over before that domain's next records, or
 * in ingest_hand_over; that does one, or gives false. All must be done before the next redirection. */
void ingest_redirect(struct ingest *ingest, const struct ingest_settings *settings, struct ingest_sink sink);
bool ingest_hand_over(struct ingest *ingest);

/* For the sink: counts records that it had no use for. */
void session_count_unrouted(struct session *session, enum record_kind kind, size_t count);

/* Gives the sink the latest options records again, as derived ones. */
void in_domain_resend_options(struct in_domain *domain);

/* A message without a connection: its sender's address and port are the session. */
void ingest_datagram(struct ingest *ingest, const struct endpoint *from, struct bytes data, mono_ms now);

/* One or more messages from a topic; the exporter may be no address. A standalone one gets back its
 * exporter's own domain ID, and the options that it only repeats are delivered if they are news. That needs
 * `keeps_options`. */
void ingest_broker_message(struct ingest *ingest, const struct ip_address *exporter, struct message_meta meta,
                           struct bytes data, mono_ms now);

/* For when others may have taken the next messages: no gap up to them is a loss. */
void ingest_restart_sequences(struct ingest *ingest);

/* Expires templates, held data and sessions. Call it about once a second. */
void ingest_tick(struct ingest *ingest, mono_ms now);

/* What is worth remembering of a domain, so that decoding goes on at once after a restart. */
struct saved_state_change {
    struct label name;
    bool gone;
};

/* Writes the state file of the next domain that has changed, unless that is gone. False if none has. */
bool ingest_next_change(struct ingest *ingest, struct saved_state_change *change, struct buffer *file);

/* For another folder: makes a change of every domain. */
void ingest_note_all(struct ingest *ingest);

/* Before a stop: makes changes of the sequence numbers too. */
void ingest_note_sequences(struct ingest *ingest);

/* False if the file is damaged, too old or finds no room. */
MUST_USE bool ingest_restore(struct ingest *ingest, struct bytes file, mono_ms age, mono_ms now);

/* The session of a connection. NULL without room. */
struct session *session_open(struct ingest *ingest, const struct peer *peer, mono_ms now);
void session_receive(struct session *session, uint16_t stream, struct bytes data, mono_ms now);
void session_close(struct session *session, mono_ms now);

/* States the memory that unfinished messages of the session take up. False, and counted, if it has grown
 * beyond its address's share; the connection must then be closed. */
MUST_USE bool session_note_partial(struct session *session, size_t bytes, mono_ms now);

/* Counts and logs a message that the transport or the framing has lost; `closing` if the session goes too. */
void session_reject(struct session *session, enum reject reason, bool closing, mono_ms now);

/* NULL unless the template is defined. */
struct in_template *in_domain_template(const struct in_domain *domain, uint16_t id);

/* The layout of the template's records as the sink gets them. NULL without memory. */
struct layout *in_template_converted(struct in_template *in_template);

/* For reading the lists in the domain's records. A look-up counts as a use of the template. */
struct layout_source in_domain_layouts(struct in_domain *domain);

struct flow_rate {
    double rate;                /* 1 if nothing says otherwise */
    bool missing;               /* the flow names a sampler whose rate has not come */
    bool borrowed;              /* another domain stated it, for this one or the whole exporter */
    element_id sampler_element; /* by which it is tied to `sampler`, or 0 */
    uint64_t sampler;
};

/* A cheap test: if false, no rate of the domain's flows is borrowed. */
bool rates_may_be_borrowed(const struct in_domain *domain);

/* Finds the sampling rate of flows: in the record, else in the options on its sampler, template, interface,
 * domain or exporter. */
enum { RATE_KEYS = 5 };
struct rate_reader {
    const struct in_template *in_template;
    const struct layout *layout;
    bool in_record;
    int fields[RATE_KEYS];
    uint64_t ids[RATE_KEYS];
    struct flow_rate last;
};

/* Good for one batch. */
void rate_reader_init(struct rate_reader *reader, const struct in_template *in_template,
                      const struct layout *layout);
struct flow_rate rate_read(struct rate_reader *reader, struct bytes record);
