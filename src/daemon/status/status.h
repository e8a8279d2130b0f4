/* A snapshot of the daemon, summed over its workers, and the forms in which it is shown. */
#pragma once

#include "weir/daemon/common/loaded_config.h"
#include "weir/route/router.h"

struct listener_counters {
    struct ingest_counters ingest;
    uint64_t refused[REFUSAL_COUNT], kernel_drops;
};

/* An address that was refused, or whose messages were rejected. */
struct refused_peer {
    struct ip_address address;
    const char *reason, *text;
    struct label detail;
    uint64_t count;
    mono_ms last_seen;
};

struct listener_status {
    struct listener_counters counters;
    double rate;
    bool unbound;
    mono_ms kernel_drops_at, undecoded_at; /* 0 for never */
    struct buffer refused_peers;
    struct topic_report topic;
};

struct collector_status {
    char url[sizeof((struct url *)0)->text];
    bool removed;
    struct collector_report report;
};

struct queue_status {
    struct output_counters counters;
    struct output_report report;
    struct buffer collectors; /* those of the configuration first */
};

/* Part of one of the status's buffers, in its items. */
struct span {
    size_t first, count;
};

struct domain_status {
    struct domain_key key;
    struct span templates, awaited; /* of `ids` */
    struct span outgoing;
    uint64_t held_sets, undecoded_sets, lost_upstream;
};

struct exporter_status {
    size_t listener;
    struct endpoint endpoint;
    size_t name; /* its place in `names` */
    struct span domains;
    double rate;
    mono_ms last_seen;
    uint64_t records[KIND_COUNT], lost_upstream, unrouted, held_sets;
};

/* Something that is wrong. */
struct diagnostic {
    enum log_level level;
    char subject[320], text[sizeof(struct problem)];
};

struct reload_history {
    uint64_t succeeded, failed;
    mono_ms at;           /* of the last; 0 for never */
    struct problem error; /* of the last; empty if it succeeded */
};

struct status {
    struct loaded_config *loaded;
    const struct config *config;
    struct instant now;
    struct instant started_at;
    size_t workers;
    bool stopping;
    struct reload_history reloads;
    struct listener_status *listeners; /* these three go by the configuration's indices */
    struct route_counters *routes;
    struct queue_status *queues;

    bool has_exporters;
    struct buffer exporters, domains, ids, outgoing, names;
    struct buffer diagnostics; /* errors first */
    bool failed;               /* memory ran out, so some of it is missing */
};

/* Empty, for the workers to add to. NULL without memory. */
struct status *status_new(struct loaded_config *loaded, bool with_exporters);
void status_add_exporter(struct status *status, size_t listener, const struct session *session,
                         const struct router *router);

/* The states and counts of a collector that is there twice are merged. False without memory. */
bool queue_status_add_collector(struct queue_status *queue, const char *url, struct collector_report report,
                                bool removed);
void queue_status_add_report(struct queue_status *queue, const struct output_report *report);
void queue_status_sent(const struct queue_status *queue, uint64_t sent[KIND_COUNT]);

/* After the last addition. */
void status_seal(struct status *status);
void status_free(struct status *status);

#define STATUS_ITEM(status, buffer, type, index) ((const type *)(const void *)(status)->buffer.data + (index))

/* In seconds since 1970. */
static inline int64_t status_wall_time(const struct status *status, mono_ms at)
{
    return (status->now.wall_ms - (status->now.mono - at)) / 1000;
}

static inline const char *queue_name(const struct output_config *output)
{
    return output_own_collector(output) ? output_own_collector(output) : output->named.name;
}

/* diagnosis.c */
void diagnose(struct status *status);
bool status_is_ready(const struct status *status, struct problem *why_not);
struct problem queue_explain(const struct queue_status *queue);
struct problem refused_peer_explain(const struct refused_peer *refused);
const char *domain_version_name(const struct domain_status *domain);
const char *output_state_name(enum output_state state);
const char *collector_state_name(const struct collector_status *collector);

/* By enum credential_file; NULL for those that do not expire. */
const char *credential_file_name(size_t file);

void status_write_json(const struct status *status, struct buffer *out);
void status_write_text(const struct status *status, struct buffer *out);
void status_write_metrics(const struct status *status, struct buffer *out);
