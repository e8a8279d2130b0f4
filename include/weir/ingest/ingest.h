/* An ingest is the Collecting Process of one listener: messages go in, and batches of IPFIX records come out.
 *
 * An ingest owns sessions, a session owns observation domains, a domain owns templates, and a template owns
 * the data sets that wait for it. Nothing here touches a socket or a clock. */
#pragma once

#include "weir/base/log.h"
#include "weir/base/meter.h"
#include "weir/base/network/message_meta.h"
#include "weir/base/network/peer.h"
#include "weir/base/table.h"
#include "weir/ingest/domain_context.h"
#include "weir/ingest/exporter_counters.h"
#include "weir/ingest/sequence.h"
#include "weir/wire/element/dictionary.h"
#include "weir/wire/protocol/input_protocol.h"
#include "weir/wire/record/structured.h"

/* The reasons why a data set is never decoded. Each row has a name, a counter's label and the words for the
 * log. */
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

/* Returns the label of the reason's counter. */
const char *undecoded_label(enum undecoded reason);

struct ingest_counters {
    uint64_t messages;
    uint64_t records[KIND_COUNT], unrouted[KIND_COUNT];
    uint64_t lost_upstream; /* a missing NetFlow v9 packet counts as one record */
    uint64_t rejected[REJECT_COUNT];
    uint64_t undecoded[UNDECODED_COUNT];
    uint64_t templates_invalid, templates_over_limit;
    uint64_t flows_without_rate; /* for which neither the exporter nor the operator has stated a rate */
    uint64_t sessions_evicted;
    uint64_t sessions, held_sets; /* how many there are now */
};

struct ingest_settings {
    const char *name; /* for the log: "listener routers" */
    bool reliable;    /* templates never expire, and can be withdrawn */
    /* The messages come from a topic and bring their templates, so any session may be closed to make room. */
    bool from_broker;
    bool ignore_source_port;
    bool trust_origin;
    bool keeps_options; /* the latest options record on each subject is kept, for in_domain_resend_options */
    bool remembers;     /* the owner writes state files, and will call ingest_next_change */
    mono_ms template_lifetime;
    mono_ms hold; /* how long a data set may wait for its template; 0 drops it at once */
    size_t sessions, sessions_per_source;
    size_t templates;            /* for each session */
    size_t templates_per_domain; /* 0 for no limit */
    /* Datagram sessions pretend to have these certificate names, so that a policy can be tried out. */
    struct bytes names;
    /* NULL if no exporter is named. After ingest_redirect, the former table must stay until all domains have
     * been handed over. */
    const struct named_exporters *exporters;
    struct exporter_counters *exporter_counters; /* indexed like `exporters`; NULL if nobody wants them */
};

/* A template that an exporter has sent. The members that every message needs come first, so that they share
 * few cache lines. */
struct in_template {
    struct table_entry entry;
    uint16_t id;
    bool wants_boot_time; /* its conversion depends on whether the boot time is known */
    bool has_boot_time;   /* it was known when the conversion was chosen */
    bool carried_data;    /* some data set has used it, so it is not just for lists */
    struct in_domain *domain;
    struct layout *layout;        /* as sent; NULL while only data for the ID has come */
    struct transform *conversion; /* chosen at first use; `shared_layout` owns it */
    void *user;                   /* for the sink to use */
    mono_ms last_used;
    uint32_t origin_seen; /* the context's `origin_changes` when the conversion was chosen */
    size_t list_waits;    /* how many of the domain's `list_waits` are its sets */
    struct template_check {
        bool is_due;             /* it comes from a state file, and no data has confirmed it yet */
        bool waits;              /* its sets are held until the next message */
        uint32_t records, bytes; /* of its sets in the domain's `checked` message */
    } check;

    uint64_t generation; /* the domain's `generation` when the template was defined */
    size_t types_seen;   /* options: the domain's `type_changes` at its latest records */
    struct shared_layout *shared_layout;
    struct list node;         /* in the domain's `templates` or `awaited` */
    struct list release_node; /* linked from its definition until its held sets are released */
    struct header defined_in; /* of the latest message that defined it */
    struct list held;         /* the data sets that wait for it, oldest first */
    struct list options;      /* its latest options records, if the ingest keeps them */
};

/* An observation domain of a session. The same ID in another protocol is another domain. */
struct in_domain {
    struct session *session;
    const struct input_protocol *protocol;
    struct domain_key {
        uint32_t id, version;
    } key;
    uint64_t serial;                   /* unique in the ingest */
    uint64_t generation;               /* goes up with each new template */
    void *user;                        /* for the sink to use */
    struct list templates[KIND_COUNT]; /* oldest first */
    uint64_t lost_upstream, undecoded_sets, held_sets;
    struct list awaited;     /* the placeholders of IDs for which only data has come */
    struct dictionary types; /* from its type records */
    struct domain_context context;

    /* Other layers do not use the members below, except for `node` and `stale_node`. */
    bool types_changed;  /* the plans of its flow templates are older than its types */
    size_t type_changes; /* how often the types have changed */
    size_t types_cost;   /* what the host is charged for them */
    struct table_entry entry;
    struct list node;
    struct list stale_node; /* linked while `user` belongs to an earlier sink */
    struct table by_id;     /* its templates and placeholders */
    size_t template_count;
    struct list list_waits; /* the held sets that wait for the templates of their lists, in order */
    struct refusals *refusals;
    struct sequence sequence;       /* of stream 0 */
    struct buffer stream_sequences; /* struct stream_sequence, for the further SCTP streams in use */
    struct header newest_templates; /* of the latest message that defined a template, or all zeros */
    uint32_t alias;                 /* the ID that the domain has in a topic */
    uint32_t protocol_state;        /* for the protocol's `decode` */
    mono_ms last_seen;
    mono_ms expiry_due; /* no template expires before this time */
    struct table kept_options;

    struct saved_state {
        struct list node;                  /* linked while the state file is out of date */
        uint32_t sequence, saved_sequence; /* of the latest message, and in the file */
        mono_ms saved_at;                  /* 0 if there is no file */
        bool restored; /* it comes from a file, and its exporter has not been heard since */

        /* The members below belong to template_check.c. */
        uint8_t distrust;       /* how many messages must count correctly before a count is believed */
        size_t unchecked_count; /* the templates whose check is due */
        struct checked_message {
            uint32_t records; /* by the restored templates; 0 if no message is being checked */
            uint32_t sequence;
            mono_ms since;
        } checked;
    } saved_state;
};

/* A transport session: one connection, or the datagrams from one address and port. */
struct session {
    struct ingest *ingest;
    struct peer peer;
    struct list domains;
    uint64_t records[KIND_COUNT], lost_upstream, unrouted_flows;
    struct meter flow_meter;
    mono_ms last_seen;
    struct clock_skew skew;

    uint64_t first_arrival; /* statements with a lower arrival are older than the session */
    bool connected;         /* its transport ends it; a datagram session ends after a silence */
    struct table_entry entry;
    struct list node, host_node;
    struct exporter_host *host;
    struct table by_key; /* its domains */
    size_t template_count, partial_bytes;
};

/* Returns the domain's exporter as a match sees it. The certificate names are always those of the sender. */
static inline struct peer in_domain_exporter(const struct in_domain *domain)
{
    struct peer peer = domain->session->peer;
    peer.endpoint.address = domain->context.exporter.address;
    return peer;
}

/* Where the records of an ingest go. */
struct ingest_sink {
    /* Takes a batch in the template's converted layout, which stays the same until `template_gone`. `derived`
     * records have not just been received: weir made them, as from the sampling rate in a NetFlow v5 header,
     * or sends them again. */
    void (*records)(void *owner, struct in_template *in_template, const struct batch *batch, bool derived);
    /* Called for a template whose `user` is set, when it ends or needs new plans. */
    void (*template_gone)(struct in_template *gone);
    /* Called for a domain whose `user` is set, after its templates have gone or need new plans. */
    void (*domain_gone)(struct in_domain *gone);
    void *owner;
    /* Called for each new template. It may be NULL. */
    void (*defined)(void *owner, struct in_template *in_template);
    /* Called once for each domain after ingest_redirect. The `user` pointers are still the former sink's. */
    void (*take_over)(void *owner, struct in_domain *domain);
};

/* Makes an ingest, or returns NULL without memory. The settings must outlive it. */
struct ingest *ingest_new(const struct ingest_settings *settings, struct ingest_sink sink);

/* Tells the ingest how its monotonic times relate to the wall clock. Until then, it measures no clock skew.
 */
void ingest_set_clock(struct ingest *ingest, struct instant now);

/* Ends every session, and counts what was still held. The counters stay readable. */
void ingest_finish(struct ingest *ingest);

/* Finishes and frees the ingest, or does nothing for NULL. The sink must still be usable. */
void ingest_free(struct ingest *ingest);

/* Returns the live counters, which stay valid until ingest_free. */
const struct ingest_counters *ingest_counters(const struct ingest *ingest);

/* Returns the list of struct session, linked by `node`. The one heard from longest ago comes first. */
const struct list *ingest_sessions(const struct ingest *ingest);

/* Has `rejected` called for each rejected message. It replaces any earlier watcher. */
void ingest_watch_rejections(struct ingest *ingest,
                             void (*rejected)(void *owner, const struct peer *peer, enum reject reason),
                             void *owner);

/* Switches to new settings and another sink, for a reload. The sink takes each domain over before that
 * domain's next records, or in ingest_hand_over. All domains must be handed over before the next
 * redirection. */
void ingest_redirect(struct ingest *ingest, const struct ingest_settings *settings, struct ingest_sink sink);

/* Hands one domain over to the new sink. Returns false if none was left. */
bool ingest_hand_over(struct ingest *ingest);

/* Counts records that the sink had no use for. */
void in_domain_count_unrouted(struct in_domain *domain, enum record_kind kind, size_t count);

/* Gives the sink the kept options records again, as derived ones. A restored domain gives none until its
 * exporter has been heard. */
void in_domain_resend_options(struct in_domain *domain);

/* Decodes a message that came without a connection. The sender's address and port identify the session. */
void ingest_datagram(struct ingest *ingest, const struct endpoint *from, struct bytes data, mono_ms now);

/* Decodes one or more messages from a topic. `exporter` may be an empty address. A self-contained message
 * gets its exporter's own domain ID back. The options records that it only repeats are delivered if they
 * differ from the kept ones, which needs `keeps_options`. */
void ingest_broker_message(struct ingest *ingest, const struct ip_address *exporter, struct message_meta meta,
                           struct bytes data, mono_ms now);

/* Forgets the expected sequence numbers, so that the next gap is no loss. Call it when another reader of the
 * topic may have taken messages. */
void ingest_restart_sequences(struct ingest *ingest);

/* Expires templates, held data and sessions. Call it about once a second. */
void ingest_tick(struct ingest *ingest, mono_ms now);

/* A state file to write or to remove. Each file holds one domain, so that decoding goes on at once after a
 * restart. */
struct saved_state_change {
    struct label name;
    bool gone; /* the file must be removed */
};

/* Takes the next change, or returns false if there is none. Unless the file is gone, its content is put in
 * `file`. */
bool ingest_next_change(struct ingest *ingest, struct saved_state_change *change, struct buffer *file);

/* Marks every domain as changed. Call it when the state files move to another folder. */
void ingest_note_all(struct ingest *ingest);

/* Marks the domains whose sequence number differs from the saved one as changed. Call it before a stop. */
void ingest_note_sequences(struct ingest *ingest);

/* Restores a domain from a state file that was written `age` ago. Returns false if the file is damaged or too
 * old, or if there is no room for the domain. */
MUST_USE bool ingest_restore(struct ingest *ingest, struct bytes file, mono_ms age, mono_ms now);

/* Opens the session of a connection, and copies `peer`. Returns NULL without room. */
struct session *session_open(struct ingest *ingest, const struct peer *peer, mono_ms now);

/* Decodes one whole message of a connection. `stream` is its SCTP stream, or 0. */
void session_receive(struct session *session, uint16_t stream, struct bytes data, mono_ms now);

/* Frees the session with its domains. Sets that still wait for their template count as undecoded. */
void session_close(struct session *session, mono_ms now);

/* States how much memory the unfinished messages of the session take. If that has grown beyond the limit of
 * its address, this counts a rejection and returns false. The connection must then be closed. */
MUST_USE bool session_note_partial(struct session *session, size_t bytes, mono_ms now);

/* Counts and logs a message that the transport or the framer has lost. With `closing`, the log line says that
 * the connection is closed too; the caller does that. */
void session_reject(struct session *session, enum reject reason, bool closing, mono_ms now);

/* Returns the template with this ID, or NULL if it is not defined. */
struct in_template *in_domain_template(const struct in_domain *domain, uint16_t id);

/* Returns the layout of the template's records as the sink gets them, or NULL without memory. */
struct layout *in_template_converted(struct in_template *in_template);

/* Returns the source of layouts for the lists in the domain's records. A look-up counts as a use of the
 * template, so that it does not expire. */
struct layout_source in_domain_layouts(struct in_domain *domain);
