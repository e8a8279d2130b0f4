/* Writes the status in Prometheus's text format. Labels come from the configuration and from fixed lists,
 * never from a peer, so a peer cannot create time series. */
#include "daemon/status/diagnosis.h"
#include "daemon/status/reasons.h"
#include "daemon/status/render.h"
#include "weir/transport/tls/credentials.h"

#include <assert.h>
#include <dirent.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

/* A metric, with the labels that its next sample gets. It is passed by value, so adding a label does not
 * change the caller's copy. */
struct family {
    struct buffer *out;
    const struct status *status;
    const char *name;
    const char *labels[10]; /* names and values in turn, then NULL */
};

/* Writes the HELP and TYPE lines of a metric, and returns it without labels. A name that ends in "_total" is
 * a counter; any other is a gauge. */
static struct family start_family(struct family family, const char *name, const char *help)
{
    size_t length = strlen(name);
    bool counts = length > 6 && strcmp(name + length - 6, "_total") == 0;
    buffer_printf(family.out, "# HELP %s %s\n# TYPE %s %s\n", name, help, name, counts ? "counter" : "gauge");
    return (struct family){family.out, family.status, name, {0}};
}

static struct family with_label(struct family family, const char *label, const char *value)
{
    size_t at = 0;
    while (family.labels[at])
        at += 2;
    assert(at + 2 < COUNT_OF(family.labels));
    family.labels[at] = label;
    family.labels[at + 1] = value;
    return family;
}

static void put_name_and_labels(const struct family *family)
{
    struct buffer *out = family->out;
    buffer_put_text(out, family->name);
    for (size_t at = 0; family->labels[at]; at += 2) {
        buffer_printf(out, "%c%s=\"", at ? ',' : '{', family->labels[at]);
        for (const char *c = family->labels[at + 1]; *c; c++) {
            buffer_put_text(out, strchr("\\\"\n", *c) ? "\\" : "");
            buffer_put(out, *c == '\n' ? "n" : c, 1);
        }
        buffer_put_text(out, family->labels[at + 2] ? "\"" : "\"}");
    }
}

static void put_sample(struct family family, uint64_t value)
{
    put_name_and_labels(&family);
    buffer_printf(family.out, " %" PRIu64 "\n", value);
}

/* Writes one sample for flow records, and one for options records. */
static void put_kinds(struct family family, const uint64_t counts[KIND_COUNT])
{
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++)
        put_sample(with_label(family, "kind", kind_name(kind)), counts[kind]);
}

static void put_reasons(struct family family, struct reasons reasons)
{
    for (size_t i = 0; i < reasons.count; i++)
        put_sample(with_label(family, "reason", reasons.items[i].label), reasons.items[i].count);
}

static const uint64_t *counter_at(const void *counters, size_t offset)
{
    return (const uint64_t *)(const void *)((const char *)counters + offset);
}

#define OF_LISTENER(member) .offset = offsetof(struct listener_counters, member)

/* A row has either the `offset` of a counter in struct listener_counters, or a function that lists `reasons`.
 * For a counter by record kind, BY_KIND writes a sample for each kind, and BOTH_KINDS writes their sum. */
static const struct listener_metric {
    const char *name, *help;
    size_t offset;
    enum { AS_IT_IS, BY_KIND, BOTH_KINDS } kind;
    listener_reasons_fn *reasons;
} listener_metrics[] = {
    {"weir_messages_received_total", "Messages that arrived, good or bad.", OF_LISTENER(ingest.messages)},
    {"weir_records_received_total", "Records that were decoded.", OF_LISTENER(ingest.records), BY_KIND},
    {"weir_records_lost_upstream_total", "Gaps in exporters' sequence numbers.",
     OF_LISTENER(ingest.lost_upstream)},
    {"weir_records_unrouted_total", "Records that no route took or hid.", OF_LISTENER(ingest.unrouted),
     BOTH_KINDS},
    {"weir_flows_without_rate_total", "Flows for which nobody stated a sampling rate.",
     OF_LISTENER(ingest.flows_without_rate)},
    {"weir_messages_rejected_total", "Messages that could not be used.",
     .reasons = reasons_rejected_messages},
    {"weir_templates_rejected_total", "Templates that could not be used.",
     .reasons = reasons_rejected_templates},
    {"weir_auth_failures_total", "Peers and datagrams that were refused.", .reasons = reasons_refused},
    {"weir_sets_undecoded_total", "Data sets that never met their template.", .reasons = reasons_undecoded},
    {"weir_sessions_evicted_total", "Sessions that made room for newer ones.",
     OF_LISTENER(ingest.sessions_evicted)},
    {"weir_kernel_drops_total", "Datagrams that found the socket's buffer full.", OF_LISTENER(kernel_drops)},
    {"weir_sessions", "Exporters' sessions.", OF_LISTENER(ingest.sessions)},
    {"weir_held_sets", "Data sets that wait for a template.", OF_LISTENER(ingest.held_sets)},
};

static void write_listener_metric(struct family all, const struct listener_metric *metric)
{
    all = start_family(all, metric->name, metric->help);
    for (size_t i = 0; i < all.status->config->listener_count; i++) {
        const struct listener_counters *counters = &all.status->listeners[i].counters;
        const uint64_t *value = counter_at(counters, metric->offset);
        struct family one = with_label(all, "listener", all.status->config->listeners[i].named.name);
        if (metric->reasons)
            put_reasons(one, metric->reasons(counters));
        else if (metric->kind == BY_KIND)
            put_kinds(one, value);
        else
            put_sample(one, metric->kind == BOTH_KINDS ? value[KIND_FLOW] + value[KIND_OPTIONS] : *value);
    }
}

static void write_topics(struct family all)
{
    static const struct {
        const char *name, *help;
    } metrics[] = {
        {"weir_kafka_up", "0 while a listener cannot read its topic."},
        {"weir_kafka_partitions", "Partitions that a listener reads."},
        {"weir_kafka_lag_messages", "Messages in them that it has not read, as of its last fetch."},
        {"weir_kafka_paused", "1 while it waits for room in a queue."}};
    const struct config *config = all.status->config;
    for (size_t m = 0; m < COUNT_OF(metrics); m++) {
        all = start_family(all, metrics[m].name, metrics[m].help);
        for (size_t i = 0; i < config->listener_count; i++) {
            const struct topic_report *topic = &all.status->listeners[i].topic;
            const uint64_t values[] = {!*topic->trouble.text, topic->partitions, topic->lag, topic->paused};
            if (url_is(&config->listeners[i].url, SCHEME_BROKER))
                put_sample(with_label(all, "listener", config->listeners[i].named.name), values[m]);
        }
    }
}

static void write_named_exporters(struct family all)
{
    static const struct {
        const char *name, *help;
    } metrics[] = {
        {"weir_exporter_records_total", "Flows that were decoded from a named exporter."},
        {"weir_exporter_lost_upstream_total", "Gaps in a named exporter's sequence numbers."},
        {"weir_exporter_unrouted_total", "Flows of a named exporter that no route took or hid."},
        {"weir_exporter_last_seen_timestamp_seconds",
         "When a named exporter last sent a message; 0 if never."},
        {"weir_exporter_clock_skew_seconds", "How far a named exporter's clock is ahead of ours."}};
    const struct status *status = all.status;
    for (size_t m = 0; m < COUNT_OF(metrics); m++) {
        all = start_family(all, metrics[m].name, metrics[m].help);
        for (size_t i = 0; i < status->config->exporters.count; i++) {
            const struct exporter_counters *named = &status->named[i];
            const int64_t values[] = {
                (int64_t)named->flows, (int64_t)named->lost_upstream, (int64_t)named->unrouted_flows,
                named->last_seen ? status_wall_time(status, named->last_seen) : 0, named->skew.ms / 1000};
            struct family one = with_label(all, "exporter", status->config->exporters.items[i].label);
            put_name_and_labels(&one);
            buffer_printf(all.out, " %" PRId64 "\n", values[m]);
        }
    }
}

/* Writes one sample for each route and each of `names`, which ends with NULL. The names stand for consecutive
 * members of struct route_counters, of which the first is at `offset`. */
static void write_route_metric(struct family all, const char *label, const char *const *names, size_t offset)
{
    for (size_t i = 0; i < all.status->config->route_count; i++)
        for (size_t n = 0; names[n]; n++)
            put_sample(
                with_label(with_label(all, "route", all.status->config->routes[i].name), label, names[n]),
                counter_at(&all.status->routes[i], offset)[n]);
}

static struct family with_queue_labels(struct family all, size_t index)
{
    const struct output_config *config = &all.status->config->outputs[index];
    return with_label(with_label(all, "output", config->named.name), "queue", queue_name(config));
}

static void write_queues(struct family all)
{
    const struct status *status = all.status;
    size_t count = status->config->output_count;
    all = start_family(all, "weir_records_accepted_total",
                       "Records given to a queue: those sent, queued and dropped.");
    for (size_t i = 0; i < count; i++)
        put_kinds(with_queue_labels(all, i), status->queues[i].counters.accepted);
    all = start_family(all, "weir_queue_records", "Records that no collector has acknowledged yet.");
    for (size_t i = 0; i < count; i++)
        put_kinds(with_queue_labels(all, i), status->queues[i].counters.queued);
    all = start_family(all, "weir_records_dropped_total", "Accepted records that will never be sent.");
    for (size_t i = 0; i < count; i++)
        for (enum record_kind kind = 0; kind < KIND_COUNT; kind++)
            put_reasons(with_label(with_queue_labels(all, i), "kind", kind_name(kind)),
                        reasons_dropped(&status->queues[i].counters, kind));
    all = start_family(all, "weir_queue_bytes", "Room that a queue takes.");
    for (size_t i = 0; i < count; i++) {
        put_sample(with_label(with_queue_labels(all, i), "store", "memory"),
                   status->queues[i].report.used.memory);
        put_sample(with_label(with_queue_labels(all, i), "store", "disk"),
                   status->queues[i].report.used.disk);
    }
    all = start_family(all, "weir_queue_limit_bytes", "Room that a queue may take.");
    for (size_t i = 0; i < count; i++) {
        put_sample(with_label(with_queue_labels(all, i), "store", "memory"),
                   status->config->outputs[i].queue.memory);
        put_sample(with_label(with_queue_labels(all, i), "store", "disk"),
                   status->config->outputs[i].queue.disk);
    }
}

/* `offset` is that of an array by record kind in struct collector_counters. */
static void write_collector_counts(struct family all, size_t offset)
{
    for (size_t i = 0; i < all.status->config->output_count; i++)
        BUFFER_EACH (each, &all.status->queues[i].collectors, const struct collector_status)
            put_kinds(with_label(with_queue_labels(all, i), "collector", each->url),
                      counter_at(&each->report.counters, offset));
}

/* Writes for each collector whether it is active or, if `active` is false, whether it is up. */
static void write_collector_states(struct family all, bool active)
{
    for (size_t i = 0; i < all.status->config->output_count; i++)
        BUFFER_EACH (each, &all.status->queues[i].collectors, const struct collector_status)
            if (!each->removed)
                put_sample(with_label(with_label(all, "output", all.status->config->outputs[i].named.name),
                                      "collector", each->url),
                           active ? each->report.active : each->report.health <= HEALTH_PROBATION);
}

static void write_daemon(struct family all)
{
    const struct status *status = all.status;
    all = start_family(all, "weir_certificate_expiry_timestamp_seconds",
                       "When the first certificate or CRL in a file expires.");
    for (size_t i = 0; i < status->config->tls_count; i++)
        for (size_t file = 0; file < CREDENTIAL_FILE_COUNT; file++)
            if (status->loaded->credentials[i]->expires[file])
                put_sample(with_label(with_label(all, "tls", status->config->tls[i].named.name), "file",
                                      credential_file_name(file)),
                           (uint64_t)status->loaded->credentials[i]->expires[file]);
    all = start_family(all, "weir_reloads_total", "Attempts to reload.");
    put_sample(with_label(all, "result", "succeeded"), status->reloads.succeeded);
    put_sample(with_label(all, "result", "failed"), status->reloads.failed);
    put_sample(start_family(all, "weir_last_reload_successful", "0 while the last reload stands refused."),
               !*status->reloads.error.text);
    put_sample(start_family(all, "weir_ready", "1 while /readyz answers 200."),
               status_is_ready(status, &(struct problem){0}));
    put_sample(with_label(start_family(all, "weir_build_info", "The version."), "version", WEIR_VERSION), 1);
}

static void write_process(struct family all)
{
    struct rusage usage = {0};
    struct rlimit files = {0};
    getrusage(RUSAGE_SELF, &usage);
    getrlimit(RLIMIT_NOFILE, &files);
    all = start_family(all, "process_cpu_seconds_total", "User and system CPU time.");
    put_name_and_labels(&all);
    buffer_printf(all.out, " %.3f\n",
                  (double)(usage.ru_utime.tv_sec + usage.ru_stime.tv_sec) +
                      (double)(usage.ru_utime.tv_usec + usage.ru_stime.tv_usec) / 1e6);
    put_sample(start_family(all, "process_start_time_seconds", "When the daemon started."),
               (uint64_t)(all.status->started_at.wall_ms / 1000));
    put_sample(start_family(all, "process_max_fds", "The limit on file descriptors."), files.rlim_cur);

    struct buffer text = {0};
    const char *resident = file_read("/proc/self/statm", 4096, &text, &(struct problem){0})
                               ? strchr(buffer_text(&text), ' ')
                               : NULL;
    if (resident)
        put_sample(start_family(all, "process_resident_memory_bytes", "Memory in use."),
                   strtoull(resident, NULL, 10) * (uint64_t)getpagesize());
    buffer_free(&text);
    DIR *descriptors = opendir("/proc/self/fd");
    uint64_t count = 0;
    while (descriptors && readdir(descriptors))
        count++;
    /* Three entries do not count: ".", ".." and the descriptor of this listing. */
    if (descriptors && closedir(descriptors) == 0)
        put_sample(start_family(all, "process_open_fds", "Open file descriptors."), count - 3);
}

void status_write_metrics(const struct status *status, struct buffer *out)
{
    static const char *const outcomes[] = {"passed", "sampled_out", "aggregated", "hidden", NULL};
    static const char *const events[] = {"unreadable_list", "withheld_field", "early_flush",
                                         "unscaled_flow",   "mended_string",  NULL};
    const struct family all = {.out = out, status};
    for (size_t i = 0; i < COUNT_OF(listener_metrics); i++)
        write_listener_metric(all, &listener_metrics[i]);
    write_topics(all);
    write_named_exporters(all);
    write_route_metric(start_family(all, "weir_route_records_total", "Flows that a route matched."),
                       "outcome", outcomes, offsetof(struct route_counters, passed));
    write_route_metric(
        start_family(all, "weir_route_events_total", "What a route's steps could not do in full."), "event",
        events, offsetof(struct route_counters, unreadable_lists));
    write_queues(all);
    write_collector_counts(start_family(all, "weir_records_sent_total",
                                        "Records that a collector's transport has acknowledged."),
                           offsetof(struct collector_counters, sent));
    write_collector_counts(start_family(all, "weir_records_resent_total", "Records that were written again."),
                           offsetof(struct collector_counters, resent));
    write_collector_states(start_family(all, "weir_collector_up", "1 if it could take records."), false);
    write_collector_states(start_family(all, "weir_collector_active", "1 if it gets records."), true);
    write_daemon(all);
    write_process(all);
}
