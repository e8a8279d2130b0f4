/* The status in Prometheus's text format. Labels come from the configuration and from fixed lists, never from
 * a peer. */
#include "daemon/status/reasons.h"
#include "weir/transport/tls/credentials.h"

#include <dirent.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

/* The samples of one metric. */
struct family {
    struct buffer *out;
    const struct status *status;
    const char *name;
    const char *labels[10]; /* names and values in turn, then NULL */
};

static struct family family_of(struct family family, const char *name, const char *help)
{
    size_t length = strlen(name);
    bool counts = length > 6 && strcmp(name + length - 6, "_total") == 0;
    buffer_printf(family.out, "# HELP %s %s\n# TYPE %s %s\n", name, help, name, counts ? "counter" : "gauge");
    return (struct family){family.out, family.status, name, {0}};
}

static struct family with(struct family family, const char *label, const char *value)
{
    size_t at = 0;
    while (family.labels[at])
        at += 2;
    family.labels[at] = label;
    family.labels[at + 1] = value;
    return family;
}

static void put_labels(const struct family *family)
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

static void sample(struct family family, uint64_t value)
{
    put_labels(&family);
    buffer_printf(family.out, " %" PRIu64 "\n", value);
}

static void sample_kinds(struct family family, const uint64_t counts[KIND_COUNT])
{
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++)
        sample(with(family, "kind", kind_name(kind)), counts[kind]);
}

static void sample_reasons(struct family family, struct reasons reasons)
{
    for (size_t i = 0; i < reasons.count; i++)
        sample(with(family, "reason", reasons.items[i].label), reasons.items[i].count);
}

static const uint64_t *counter_at(const void *counters, size_t offset)
{
    return (const uint64_t *)(const void *)((const char *)counters + offset);
}

#define OF_LISTENER(member) .offset = offsetof(struct listener_counters, member)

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
    all = family_of(all, metric->name, metric->help);
    for (size_t i = 0; i < all.status->config->listener_count; i++) {
        const struct listener_counters *counters = &all.status->listeners[i].counters;
        const uint64_t *value = counter_at(counters, metric->offset);
        struct family one = with(all, "listener", all.status->config->listeners[i].named.name);
        if (metric->reasons)
            sample_reasons(one, metric->reasons(counters));
        else if (metric->kind == BY_KIND)
            sample_kinds(one, value);
        else
            sample(one, metric->kind == BOTH_KINDS ? value[KIND_FLOW] + value[KIND_OPTIONS] : *value);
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
        all = family_of(all, metrics[m].name, metrics[m].help);
        for (size_t i = 0; i < config->listener_count; i++) {
            const struct topic_report *topic = &all.status->listeners[i].topic;
            const uint64_t values[] = {!*topic->trouble.text, topic->partitions, topic->lag, topic->paused};
            if (url_is(&config->listeners[i].url, SCHEME_BROKER))
                sample(with(all, "listener", config->listeners[i].named.name), values[m]);
        }
    }
}

/* `names` are those of neighbours in struct route_counters, and end with NULL. */
static void write_route_metric(struct family all, const char *label, const char *const *names, size_t offset)
{
    for (size_t i = 0; i < all.status->config->route_count; i++)
        for (size_t n = 0; names[n]; n++)
            sample(with(with(all, "route", all.status->config->routes[i].name), label, names[n]),
                   counter_at(&all.status->routes[i], offset)[n]);
}

static struct family of_queue(struct family all, size_t index)
{
    const struct output_config *config = &all.status->config->outputs[index];
    return with(with(all, "output", config->named.name), "queue", queue_name(config));
}

static void write_queues(struct family all)
{
    const struct status *status = all.status;
    size_t count = status->config->output_count;
    all = family_of(all, "weir_records_accepted_total",
                    "Records given to a queue: those sent, queued and dropped.");
    for (size_t i = 0; i < count; i++)
        sample_kinds(of_queue(all, i), status->queues[i].counters.accepted);
    all = family_of(all, "weir_queue_records", "Records that no collector has acknowledged yet.");
    for (size_t i = 0; i < count; i++)
        sample_kinds(of_queue(all, i), status->queues[i].counters.queued);
    all = family_of(all, "weir_records_dropped_total", "Accepted records that will never be sent.");
    for (size_t i = 0; i < count; i++)
        for (enum record_kind kind = 0; kind < KIND_COUNT; kind++)
            sample_reasons(with(of_queue(all, i), "kind", kind_name(kind)),
                           reasons_dropped(&status->queues[i].counters, kind));
    all = family_of(all, "weir_queue_bytes", "Room that a queue takes.");
    for (size_t i = 0; i < count; i++) {
        sample(with(of_queue(all, i), "store", "memory"), status->queues[i].report.used.memory);
        sample(with(of_queue(all, i), "store", "disk"), status->queues[i].report.used.disk);
    }
    all = family_of(all, "weir_queue_limit_bytes", "Room that a queue may take.");
    for (size_t i = 0; i < count; i++) {
        sample(with(of_queue(all, i), "store", "memory"), status->config->outputs[i].queue.memory);
        sample(with(of_queue(all, i), "store", "disk"), status->config->outputs[i].queue.disk);
    }
}

static void write_collector_counts(struct family all, size_t offset)
{
    for (size_t i = 0; i < all.status->config->output_count; i++)
        BUFFER_EACH (each, &all.status->queues[i].collectors, const struct collector_status)
            sample_kinds(with(of_queue(all, i), "collector", each->url),
                         counter_at(&each->report.counters, offset));
}

static void write_collector_states(struct family all, bool active)
{
    for (size_t i = 0; i < all.status->config->output_count; i++)
        BUFFER_EACH (each, &all.status->queues[i].collectors, const struct collector_status)
            if (!each->removed)
                sample(with(with(all, "output", all.status->config->outputs[i].named.name), "collector",
                            each->url),
                       active ? each->report.active : each->report.health <= HEALTH_PROBATION);
}

static void write_daemon(struct family all)
{
    const struct status *status = all.status;
    all = family_of(all, "weir_certificate_expiry_timestamp_seconds",
                    "When the first certificate or CRL in a file expires.");
    for (size_t i = 0; i < status->config->tls_count; i++)
        for (size_t file = 0; file < CREDENTIAL_FILE_COUNT; file++)
            if (status->loaded->credentials[i]->expires[file])
                sample(with(with(all, "tls", status->config->tls[i].named.name), "file",
                            credential_file_name(file)),
                       (uint64_t)status->loaded->credentials[i]->expires[file]);
    all = family_of(all, "weir_reloads_total", "Attempts to reload.");
    sample(with(all, "result", "succeeded"), status->reloads.succeeded);
    sample(with(all, "result", "failed"), status->reloads.failed);
    sample(family_of(all, "weir_last_reload_successful", "0 while the last reload stands refused."),
           !*status->reloads.error.text);
    sample(family_of(all, "weir_ready", "1 while /readyz answers 200."),
           status_is_ready(status, &(struct problem){0}));
    sample(with(family_of(all, "weir_build_info", "The version."), "version", WEIR_VERSION), 1);
}

static void write_process(struct family all)
{
    struct rusage usage = {0};
    struct rlimit files = {0};
    getrusage(RUSAGE_SELF, &usage);
    getrlimit(RLIMIT_NOFILE, &files);
    all = family_of(all, "process_cpu_seconds_total", "User and system CPU time.");
    put_labels(&all);
    buffer_printf(all.out, " %.3f\n",
                  (double)(usage.ru_utime.tv_sec + usage.ru_stime.tv_sec) +
                      (double)(usage.ru_utime.tv_usec + usage.ru_stime.tv_usec) / 1e6);
    sample(family_of(all, "process_start_time_seconds", "When the daemon started."),
           (uint64_t)(all.status->started_at.wall_ms / 1000));
    sample(family_of(all, "process_max_fds", "The limit on file descriptors."), files.rlim_cur);

    struct buffer text = {0};
    const char *resident = file_read("/proc/self/statm", 4096, &text, &(struct problem){0})
                               ? strchr(buffer_text(&text), ' ')
                               : NULL;
    if (resident)
        sample(family_of(all, "process_resident_memory_bytes", "Memory in use."),
               strtoull(resident, NULL, 10) * (uint64_t)getpagesize());
    buffer_free(&text);
    DIR *descriptors = opendir("/proc/self/fd");
    uint64_t count = 0;
    while (descriptors && readdir(descriptors))
        count++;
    if (descriptors && closedir(descriptors) == 0) /* less its own, "." and ".." */
        sample(family_of(all, "process_open_fds", "Open file descriptors."), count - 3);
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
    write_route_metric(family_of(all, "weir_route_records_total", "Flows that a route matched."), "outcome",
                       outcomes, offsetof(struct route_counters, passed));
    write_route_metric(
        family_of(all, "weir_route_events_total", "What a route's steps could not do in full."), "event",
        events, offsetof(struct route_counters, unreadable_lists));
    write_queues(all);
    write_collector_counts(
        family_of(all, "weir_records_sent_total", "Records that a collector's transport has acknowledged."),
        offsetof(struct collector_counters, sent));
    write_collector_counts(family_of(all, "weir_records_resent_total", "Records that were written again."),
                           offsetof(struct collector_counters, resent));
    write_collector_states(family_of(all, "weir_collector_up", "1 if it could take records."), false);
    write_collector_states(family_of(all, "weir_collector_active", "1 if it gets records."), true);
    write_daemon(all);
    write_process(all);
}
