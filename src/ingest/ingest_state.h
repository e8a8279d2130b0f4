/* The members of struct ingest. Each group belongs to the module that its comment names. */
#pragma once

#include "ingest/report.h"
#include "weir/ingest/ingest.h"
#include "weir/wire/context/rate_reader.h"

struct ingest {
    const struct ingest_settings *settings;
    struct ingest_sink sink;
    struct ingest_counters counters;
    mono_ms now;       /* as given to the call in progress */
    struct list stale; /* the domains that the sink has not taken over yet */

    /* session.c and exporter_host.c */
    struct list sessions; /* the one heard from longest ago comes first */
    struct table datagram_sessions, hosts;

    /* in_template.c */
    struct table shared_layouts;
    uint64_t seed; /* for the hashes of layouts */

    /* hold.c */
    struct list held; /* oldest first */
    size_t held_bytes;
    struct list releasable; /* the templates whose held sets can now be decoded */

    /* deliver.c */
    struct buffer converted; /* the records in progress, after their conversion */

    /* context/ */
    uint64_t arrivals;      /* the latest `arrival` that a header was given */
    int64_t wall_offset_ms; /* the wall clock minus the monotonic one; 0 if unknown */
    uint64_t rate_changes, domain_serial;
    struct rate_cache rate_cache;

    /* from_broker.c */
    struct broker_message {
        struct message_meta meta;
        uint32_t alias;     /* the domain ID in its header */
    } broker_message;       /* the message in progress, if it is from a topic */
    struct buffer restored; /* the records in progress, with the exporter's own domain IDs */

    /* saved_state.c */
    struct list changed;     /* the domains whose state file is out of date */
    struct buffer forgotten; /* struct label: the names of the state files to remove */
    size_t saved_count;      /* the domains that have a state file */

    /* decode.c */
    struct buffer actions;  /* struct action, of the message in progress */
    uint16_t staged[65536]; /* by template ID: 1 + the index of the latest action on it, or 0 */

    /* report.c */
    void (*rejected)(void *owner, const struct peer *peer, enum reject reason);
    void *rejected_owner;
    struct log_limit log_limits[LOG_KIND_COUNT];
};
