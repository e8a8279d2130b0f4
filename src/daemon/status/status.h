/* A snapshot of the daemon, summed over its workers. The main thread fills it while it holds each worker in
 * turn. It is a copy, so it can be written out while the workers run again. */
#pragma once

#include "daemon/status/queue_status.h"
#include "weir/daemon/common/loaded_config.h"
#include "weir/daemon/status/listener_status.h"
#include "weir/route/router.h"

/* A range of items in one of the buffers of struct status. A buffer moves as it grows, so pointers into it
 * would not last. */
struct span {
    size_t first, count;
};

/* One incoming observation domain. */
struct domain_status {
    struct domain_key key;
    struct span templates; /* in `ids`: the defined templates */
    struct span awaited;   /* in `ids`: the templates that data is waiting for */
    struct span outgoing;  /* in `outgoing`: the domain's ID at each output */
    uint64_t held_sets, undecoded_sets, lost_upstream;
    struct ip_address exporter;    /* as a match sees it, which gives the label */
    struct exporter_domain origin; /* the original exporter; it has no address if that is the sender */
    struct flow_rate sampling;     /* of its latest flow; the value is 0 before the first */
};

/* One exporter's session. */
struct exporter_status {
    size_t listener; /* index in the configuration */
    struct endpoint endpoint;
    size_t name;         /* offset in `names` of its certificate's first name, which may be empty */
    struct span domains; /* in `domains` */
    double rate;         /* flow records a second */
    mono_ms last_seen;
    uint64_t records[KIND_COUNT], lost_upstream, unrouted, held_sets;
    struct clock_skew skew;
};

/* Something that is wrong, in words for the operator. The status lists these as "problems". */
struct diagnostic {
    enum log_level level;
    char subject[320], text[sizeof(struct problem)];
};

struct reload_history {
    uint64_t succeeded, failed;
    mono_ms at;           /* when the last reload was tried; 0 for never */
    struct problem error; /* why the last reload failed; empty if it succeeded */
};

struct status {
    struct loaded_config *loaded; /* a reference, so the snapshot can outlive a reload */
    const struct config *config;
    struct instant now;
    struct instant started_at;
    size_t workers;
    bool stopping;
    struct reload_history reloads;

    /* These are indexed like the configuration's listeners, routes and outputs. */
    struct listener_status *listeners;
    struct route_counters *routes;
    struct queue_status *queues;
    struct exporter_counters *named; /* indexed like the configuration's `exporters` */

    /* The buffers of this group stay empty unless `has_exporters` is set. */
    bool has_exporters;
    struct buffer exporters; /* struct exporter_status, sorted by address and port */
    struct buffer domains;   /* struct domain_status */
    struct buffer ids;       /* template IDs, as uint16_t */
    struct buffer outgoing;  /* struct outgoing */
    struct buffer names;     /* strings, each ended by a zero byte */

    struct buffer diagnostics; /* struct diagnostic; errors come first */
    bool failed;               /* memory ran out, so the snapshot is incomplete */
};

/* Returns an empty snapshot for the workers to add to, or NULL if memory runs out. */
struct status *status_new(struct loaded_config *loaded, bool with_exporters);

/* Copies a session with its domains. `listener` is the index of its listener in the configuration. */
void status_add_exporter(struct status *status, size_t listener, const struct session *session,
                         const struct router *router);

/* Sorts the exporters and finds the diagnostics. Call it once, after the last addition, then check
 * `failed`. */
void status_finish(struct status *status);

/* Accepts NULL. */
void status_free(struct status *status);

/* Points to the item with this index in the named buffer of the snapshot. */
#define STATUS_ITEM(status, buffer, type, index) ((const type *)(const void *)(status)->buffer.data + (index))

/* Returns the entry of `exporters` that has the address, or NULL. A session may still point to an entry of
 * the former configuration, which the snapshot does not keep alive, so the snapshot has only addresses. */
static inline const struct named_exporter *status_named(const struct status *status,
                                                        const struct ip_address *address)
{
    return named_exporters_find(&status->config->exporters, address);
}

/* Converts a monotonic time to seconds since 1970. */
static inline int64_t status_wall_time(const struct status *status, mono_ms at)
{
    return (status->now.wall_ms - (status->now.mono - at)) / 1000;
}
