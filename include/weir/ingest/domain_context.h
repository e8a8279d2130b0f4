/* What the ingest knows about the flows of one observation domain, beyond their bytes. The files in
 * src/ingest/context/ work it out, and other code only reads it. */
#pragma once

#include "weir/wire/context/rate_table.h"

/* How a domain has named the exporter whose records it carries. */
enum origin_naming {
    ORIGIN_UNNAMED,
    ORIGIN_IN_SYSTEM_OPTIONS, /* an address in an options record about the sender itself */
    ORIGIN_IN_OPTIONS,        /* an address in another options record */
    ORIGIN_AMBIGUOUS,         /* such records have named several addresses, so none of them counts */
    ORIGIN_IN_ORIGIN_RECORD,  /* the record by which a mediator names the original exporter (RFC 7119 5) */
};

struct domain_context {
    /* The exporter for matches, outgoing IDs and source addresses. It is the sender, unless the listener has
     * `trust_origin` and the domain names its origin. */
    struct exporter_domain exporter;
    /* The exporter that the origin record and `stamp_exporter` pass on. It does not depend on trust. */
    struct exporter_domain origin;
    const struct named_exporter *named; /* the entry of `exporters` that has the exporter, or NULL */
    struct flow_rate latest_rate;       /* of the latest flow; its value is 0 before the first */

    /* Only src/ingest/context/ uses the members below. */
    uint64_t boot_ms, boot_arrival; /* from systemInitTimeMilliseconds in an options record; 0 if unknown */
    uint64_t latest_arrival;        /* of its latest records */
    uint32_t latest_sequence;       /* of the message that brought its latest flows, or else any records */
    bool has_flows;
    bool is_checked; /* a message has shown which statements of other domains are older than the boot */
    uint64_t restart_arrival; /* of the templates that look like a reboot, until data shows it; else 0 */
    uint64_t arrival_before_restart;

    enum origin_naming naming;
    struct exporter_domain named_origin, former_named_origin;
    uint32_t origin_changes; /* how often `origin` has changed */

    /* A mediator's domain has a table of its own. The statements of the others are in their host's table. */
    struct rate_table *own_rates;
    size_t statement_count;    /* that it owns, in either table */
    uint64_t rates_valid_from; /* statements that arrived earlier are from before its reboot */
    mono_ms rates_check_due;
};

/* How far the clock of a session's exporter is ahead of ours, in whole seconds. */
struct clock_skew {
    int64_t ms;
    bool is_known;
    mono_ms lower_since; /* since when all messages have shown a slightly lower value; else 0 */
};
