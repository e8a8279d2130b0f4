/* An output's observation domains. Each has its own templates, cached options and sequence numbers, and all
 * its records go to one collector at a time. */
#pragma once

#include "egress/format/repeated_options.h"
#include "egress/losses.h"
#include "weir/base/table.h"

/* What one transport session has been told about a domain. */
struct domain_session {
    uint64_t epoch;            /* the other members are stale unless this equals the collector's epoch */
    uint64_t announced_serial; /* the templates up to this serial have been sent */
    uint32_t sequence;         /* for the header of the next message */
    uint32_t event_sequence;   /* the same for the NetFlow v9 messages of an IPFIX output */
    uint32_t rate;             /* that the latest message with a rate has stated, or 0 */
    size_t messages;           /* with data, since all templates were last sent */
};

struct out_domain {
    struct output *output;
    struct exporter_usage *usage; /* of the first exporter that used the domain */
    size_t cost;                  /* the bytes that the domain itself adds to `usage` */
    struct id_request request;    /* of that exporter */
    bool registered;              /* it holds `id` in the output's registry */
    uint32_t id;                  /* unique in the output */
    /* The ID in message headers. It differs from `id` if exporters keep their IDs, and the collector tells
     * them apart by source address or message key. */
    uint32_t shown_id;
    struct ip_address source;    /* the address to send from; unset for the link's own */
    uint32_t source_number;      /* held in the registry of the source prefix, or 0 */
    struct collector *collector; /* that its records wait for */
    uint16_t stream_key;
    size_t users;
    struct table_entry entry;
    struct list node, idle_node;
    mono_ms idle_since; /* see has_lasted */

    struct list templates;   /* in order of serial, without the withdrawn ones */
    size_t template_count;   /* with the withdrawn ones */
    size_t largest_template; /* the largest wire_size that it has ever had */
    uint64_t last_serial;
    uint16_t last_fresh_id; /* the last ID tried for a template that could not have the one it wanted */
    struct out_template *origin_template, *loss_template;
    struct out_template *rate_templates[2][2]; /* by format and statement; see message_rate.c */

    struct list cached; /* its cached options records, oldest first */
    size_t cached_bytes;
    /* The cached records that the collector must still get, because they were dropped from the queue or an
     * older record was resent after them. */
    struct list missed;
    uint64_t flow_mark;   /* the queue's mark at its latest flow record */
    uint64_t record_mark; /* the queue's mark at its latest record of any kind */
    struct repeated_options repeated_options;
    struct dictionary types; /* the elements that its type records define, for JSON */
    struct stated_rates stated_rates;
    struct exporter_domain named; /* the exporter that the origin record names */

    uint32_t unreported_drops; /* records that the sequence number has not skipped yet */
    struct losses losses;
    struct list loss_node; /* linked while the collector has not been sent the latest `losses` */

    struct list refresh_node;
    mono_ms refresh_due;              /* 0 if its collector has not been told of the domain yet */
    struct run *first_run, *last_run; /* its runs in the batch that is being composed */
    struct out_domain *next_in_batch;
    struct domain_session spooled;   /* for the newest segment of the disk queue */
    struct domain_session *sessions; /* by collector index */
};

/* Frees the domains that have had no users for long enough, and have no templates left. */
void domains_tick(struct output *output);

/* Frees all domains, which must have been released. Call it after templates_free. */
void domains_free(struct output *output);

/* Gives each domain sessions for this larger number of collectors. Returns false without memory. */
MUST_USE bool domains_grow_sessions(struct output *output, size_t collector_count);

/* Makes the domain's collector get its templates and options before any more of its records. */
void domain_make_due(struct out_domain *domain);

/* Finds or creates a domain that the disk queue held at start. It has no user, but its templates keep it
 * until their records are sent. `request` may be NULL. Returns NULL without room. */
struct out_domain *domain_restore(struct output *output, uint32_t id, uint32_t shown_id,
                                  const struct id_request *request);
