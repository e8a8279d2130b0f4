/* Writes the status as JSON. docs/reference/status.md describes the keys. */
#include "daemon/status/diagnosis.h"
#include "daemon/status/reasons.h"
#include "daemon/status/render.h"
#include "weir/transport/tls/credentials.h"

#include <inttypes.h>

/* Starts a member of an object or, if `key` is NULL, an item of an array. It writes the comma if one is
 * needed. */
static void begin_value(struct buffer *out, const char *key)
{
    if (out->len && !strchr("{[", out->data[out->len - 1]))
        buffer_put_text(out, ",");
    if (key)
        buffer_printf(out, "\"%s\":", key);
}

static void put_raw(struct buffer *out, const char *key, const char *text)
{
    begin_value(out, key);
    buffer_put_text(out, text);
}

/* Writes a string, or null if it is empty. */
static void put_text(struct buffer *out, const char *key, const char *text)
{
    put_raw(out, key, *text ? "" : "null");
    if (*text)
        json_put_string(out, bytes_of_text(text));
}

static void put_count(struct buffer *out, const char *key, uint64_t count)
{
    begin_value(out, key);
    buffer_printf(out, "%" PRIu64, count);
}

static void put_bool(struct buffer *out, const char *key, bool value)
{
    put_raw(out, key, value ? "true" : "false");
}

static void put_rate(struct buffer *out, double rate)
{
    begin_value(out, "rate");
    buffer_printf(out, "%.2f", rate);
}

/* Writes a time in seconds since 1970, or null if `at` is 0. */
static void put_time(struct buffer *out, const char *key, const struct status *status, mono_ms at)
{
    if (at)
        put_count(out, key, (uint64_t)status_wall_time(status, at));
    else
        put_raw(out, key, "null");
}

static void put_kinds(struct buffer *out, const char *key, const uint64_t counts[KIND_COUNT])
{
    put_raw(out, key, "{");
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++)
        put_count(out, kind_name(kind), counts[kind]);
    buffer_put_text(out, "}");
}

static void put_reasons(struct buffer *out, const char *key, struct reasons reasons)
{
    put_raw(out, key, "{");
    for (size_t i = 0; i < reasons.count; i++)
        if (reasons.items[i].count)
            put_count(out, reasons.items[i].label, reasons.items[i].count);
    buffer_put_text(out, "}");
}

static void put_listener(struct buffer *out, const struct status *status, size_t index)
{
    const struct listener_config *config = &status->config->listeners[index];
    const struct listener_status *listener = &status->listeners[index];
    const struct ingest_counters *ingest = &listener->counters.ingest;
    put_text(out, "name", config->named.name);
    put_text(out, "url", config->url.text);
    put_text(out, "transport", config->url.scheme->name);
    put_count(out, "sessions", ingest->sessions);
    put_count(out, "messages", ingest->messages);
    put_kinds(out, "received", ingest->records);
    put_rate(out, listener->rate);
    put_count(out, "lost_upstream", ingest->lost_upstream);
    put_count(out, "kernel_drops", listener->counters.kernel_drops);
    put_kinds(out, "unrouted", ingest->unrouted);
    put_count(out, "flows_without_rate", ingest->flows_without_rate);
    put_count(out, "held_sets", ingest->held_sets);
    put_reasons(out, "rejected_messages", reasons_rejected_messages(&listener->counters));
    put_reasons(out, "rejected_templates", reasons_rejected_templates(&listener->counters));
    put_reasons(out, "undecoded_sets", reasons_undecoded(&listener->counters));
    put_reasons(out, "refused", reasons_refused(&listener->counters));
    if (url_is(&config->url, SCHEME_BROKER)) {
        put_raw(out, "kafka", "{");
        put_bool(out, "up", !*listener->topic.trouble.text);
        put_count(out, "partitions", listener->topic.partitions);
        put_count(out, "lag", listener->topic.lag);
        put_bool(out, "paused", listener->topic.paused);
        buffer_put_text(out, "}");
    }
    put_raw(out, "turned_away", "[");
    BUFFER_EACH (each, &listener->refused_peers, const struct refused_peer) {
        put_raw(out, NULL, "{");
        put_text(out, "address", ip_label(&each->address).text);
        put_text(out, "reason", each->reason);
        put_text(out, "text", refused_peer_explain(each).text);
        put_count(out, "count", each->count);
        put_time(out, "last_seen", status, each->last_seen);
        buffer_put_text(out, "}");
    }
    buffer_put_text(out, "]");
}

static void put_route(struct buffer *out, const struct status *status, size_t index)
{
    const struct config *config = status->config;
    const struct route *route = &config->routes[index];
    const struct route_counters *counters = &status->routes[index];
    put_text(out, "name", route->name);
    put_raw(out, "from", "[");
    for (size_t i = 0; i < config->listener_count; i++)
        if (route_listens_to(route, i))
            put_text(out, NULL, config->listeners[i].named.name);
    buffer_put_text(out, "]");
    put_raw(out, "to", "[");
    for (size_t slot = 0; slot < route->to.count; slot++)
        if (!config->outputs[route->to.items[slot]].is_copy)
            put_text(out, NULL, config->outputs[route->to.items[slot]].named.name);
    buffer_put_text(out, "]");
    put_bool(out, "drop", route->drop);
    put_count(out, "matched", route_matched(counters));
    put_count(out, "passed", counters->passed);
    put_count(out, "sampled_out", counters->sampled_out);
    put_count(out, "aggregated", counters->aggregated);
    put_count(out, "hidden", counters->hidden);
}

/* Writes the usage of a queue's memory or disk, or null if the queue has none. */
static void put_store(struct buffer *out, const char *key, uint64_t used, uint64_t limit)
{
    put_raw(out, key, limit ? "{" : "null");
    if (limit)
        buffer_printf(out, "\"used\":%" PRIu64 ",\"limit\":%" PRIu64 "}", used, limit);
}

static void put_queue(struct buffer *out, const struct status *status, size_t index)
{
    static const char *const modes[] = {"failover", "balance", "mirror"};
    const struct output_config *config = &status->config->outputs[index];
    const struct queue_status *queue = &status->queues[index];
    uint64_t sent[KIND_COUNT];
    queue_status_sent(queue, sent);
    put_text(out, "name", config->named.name);
    put_text(out, "queue", queue_name(config));
    put_text(out, "mode", modes[config->mode]);
    put_text(out, "state", output_state_name(queue->report.state));
    put_time(out, "since", status, queue->report.since);
    put_text(out, "why", queue_explain(queue).text);
    put_kinds(out, "accepted", queue->counters.accepted);
    put_kinds(out, "sent", sent);
    put_kinds(out, "queued", queue->counters.queued);
    put_raw(out, "dropped", "{");
    for (enum drop reason = 0; reason < DROP_COUNT; reason++)
        if (queue->counters.dropped[reason][KIND_FLOW] || queue->counters.dropped[reason][KIND_OPTIONS])
            put_kinds(out, drop_label(reason), queue->counters.dropped[reason]);
    buffer_put_text(out, "}");
    put_store(out, "memory", queue->report.used.memory, config->queue.memory);
    put_store(out, "disk", queue->report.used.disk, config->queue.disk);
    put_raw(out, "collectors", "[");
    BUFFER_EACH (each, &queue->collectors, const struct collector_status) {
        put_raw(out, NULL, "{");
        put_text(out, "url", each->url);
        put_text(out, "state", collector_state_name(each));
        put_bool(out, "active", each->report.active);
        put_time(out, "since", status, each->report.since);
        put_text(out, "why", each->removed ? "" : each->report.why);
        put_kinds(out, "sent", each->report.counters.sent);
        put_kinds(out, "resent", each->report.counters.resent);
        buffer_put_text(out, "}");
    }
    buffer_put_text(out, "]");
}

static void put_ids(struct buffer *out, const char *key, const struct status *status, struct span span)
{
    put_raw(out, key, "[");
    for (size_t i = 0; i < span.count; i++)
        put_count(out, NULL, *STATUS_ITEM(status, ids, uint16_t, span.first + i));
    buffer_put_text(out, "]");
}

static void put_label(struct buffer *out, const struct named_exporter *named)
{
    put_text(out, "label", named ? named->label : "");
}

static void put_skew(struct buffer *out, bool is_known, int64_t skew_ms)
{
    put_raw(out, "clock_skew", is_known ? "" : "null");
    if (is_known)
        buffer_printf(out, "%" PRId64, skew_ms / 1000);
}

static void put_domain_context(struct buffer *out, const struct status *status,
                               const struct domain_status *domain)
{
    const struct named_exporter *named = status_named(status, &domain->exporter);
    bool has_flows = domain->sampling.value > 0, has_origin = domain->origin.address.len;
    put_raw(out, NULL, "{");
    put_count(out, "domain", domain->key.id);
    put_label(out, named);
    put_raw(out, "original_exporter", has_origin ? "{" : "null");
    if (has_origin) {
        put_text(out, "address", ip_label(&domain->origin.address).text);
        put_count(out, "domain", domain->origin.domain);
        buffer_put_text(out, "}");
    }
    put_raw(out, "sampling_rate", has_flows ? "" : "null");
    if (has_flows)
        buffer_printf(out, "%.10g", domain->sampling.value);
    put_text(out, "sampling_source", has_flows ? rate_source_label(domain->sampling.source) : "");
    put_bool(out, "clock_corrected", named && named->clock == CLOCK_RECEIVE);
    buffer_put_text(out, "}");
}

static void put_domain(struct buffer *out, const struct status *status, const struct domain_status *domain)
{
    put_raw(out, NULL, "{");
    put_count(out, "id", domain->key.id);
    put_text(out, "version", domain_version_name(domain));
    put_ids(out, "templates", status, domain->templates);
    put_ids(out, "waiting_for", status, domain->awaited);
    put_count(out, "held_sets", domain->held_sets);
    put_count(out, "undecoded_sets", domain->undecoded_sets);
    put_count(out, "lost_upstream", domain->lost_upstream);
    put_raw(out, "outgoing", "[");
    for (size_t i = 0; i < domain->outgoing.count; i++) {
        const struct outgoing *each =
            STATUS_ITEM(status, outgoing, struct outgoing, domain->outgoing.first + i);
        put_raw(out, NULL, "{");
        put_text(out, "output", status->config->outputs[each->output].named.name);
        put_count(out, "id", each->domain);
        buffer_put_text(out, "}");
    }
    buffer_put_text(out, "]}");
}

static void put_exporter(struct buffer *out, const struct status *status, size_t index)
{
    const struct exporter_status *exporter = STATUS_ITEM(status, exporters, struct exporter_status, index);
    const struct listener_config *listener = &status->config->listeners[exporter->listener];
    put_text(out, "listener", listener->named.name);
    put_text(out, "address", ip_label(&exporter->endpoint.address).text);
    if (exporter->endpoint.address.zone)
        put_count(out, "zone", exporter->endpoint.address.zone);
    put_count(out, "port", exporter->endpoint.port);
    put_text(out, "name", STATUS_ITEM(status, names, char, exporter->name));
    put_label(out, status_named(status, &exporter->endpoint.address));
    put_text(out, "transport", listener->url.scheme->name);
    put_rate(out, exporter->rate);
    put_time(out, "last_seen", status, exporter->last_seen);
    put_kinds(out, "received", exporter->records);
    put_count(out, "lost_upstream", exporter->lost_upstream);
    put_count(out, "unrouted", exporter->unrouted);
    put_count(out, "held_sets", exporter->held_sets);
    put_skew(out, exporter->skew.is_known, exporter->skew.ms);
    put_raw(out, "domains", "[");
    for (size_t i = 0; i < exporter->domains.count; i++)
        put_domain(out, status,
                   STATUS_ITEM(status, domains, struct domain_status, exporter->domains.first + i));
    buffer_put_text(out, "]");
    put_raw(out, "contexts", "[");
    for (size_t i = 0; i < exporter->domains.count; i++)
        put_domain_context(out, status,
                           STATUS_ITEM(status, domains, struct domain_status, exporter->domains.first + i));
    buffer_put_text(out, "]");
}

static void put_named_exporter(struct buffer *out, const struct status *status, size_t index)
{
    const struct named_exporter *named = &status->config->exporters.items[index];
    const struct exporter_counters *counters = &status->named[index];
    put_label(out, named);
    put_bool(out, "silent", named_exporter_is_silent(status, index));
    put_time(out, "last_seen", status, counters->last_seen);
    put_count(out, "flows", counters->flows);
    put_count(out, "unrouted", counters->unrouted_flows);
    put_count(out, "lost_upstream", counters->lost_upstream);
    put_skew(out, counters->skew.measured_at, counters->skew.ms);
    put_bool(out, "clock_corrected", named->clock == CLOCK_RECEIVE);
}

static void put_problem(struct buffer *out, const struct status *status, size_t index)
{
    const struct diagnostic *diagnostic = STATUS_ITEM(status, diagnostics, struct diagnostic, index);
    put_text(out, "level", log_level_names[diagnostic->level]);
    put_text(out, "subject", diagnostic->subject);
    put_text(out, "text", diagnostic->text);
}

/* Writes an array of `count` objects. `put` writes the members of each. */
static void put_objects(struct buffer *out, const char *key, const struct status *status, size_t count,
                        void (*put)(struct buffer *out, const struct status *status, size_t index))
{
    put_raw(out, key, "[");
    for (size_t i = 0; i < count; i++) {
        put_raw(out, NULL, "{");
        put(out, status, i);
        buffer_put_text(out, "}");
    }
    buffer_put_text(out, "]");
}

static void put_certificates(struct buffer *out, const struct status *status)
{
    put_raw(out, "certificates", "[");
    for (size_t i = 0; i < status->config->tls_count; i++) {
        for (size_t file = 0; file < CREDENTIAL_FILE_COUNT; file++) {
            if (!status->loaded->credentials[i]->expires[file])
                continue;
            put_raw(out, NULL, "{");
            put_text(out, "tls", status->config->tls[i].named.name);
            put_text(out, "file", credential_file_name(file));
            put_count(out, "expires", (uint64_t)status->loaded->credentials[i]->expires[file]);
            buffer_put_text(out, "}");
        }
    }
    buffer_put_text(out, "]");
}

void status_write_json(const struct status *status, struct buffer *out)
{
    const struct config *config = status->config;
    buffer_put_text(out, "{");
    put_text(out, "version", WEIR_VERSION);
    put_time(out, "time", status, status->now.mono);
    put_count(out, "uptime_ms", (uint64_t)(status->now.mono - status->started_at.mono));
    put_count(out, "workers", status->workers);
    put_bool(out, "ready", status_is_ready(status, &(struct problem){0}));
    put_raw(out, "reload", "{");
    put_count(out, "succeeded", status->reloads.succeeded);
    put_count(out, "failed", status->reloads.failed);
    put_time(out, "time", status, status->reloads.at);
    put_text(out, "error", status->reloads.error.text);
    buffer_put_text(out, "}");
    put_objects(out, "problems", status, BUFFER_COUNT(&status->diagnostics, struct diagnostic), put_problem);
    put_objects(out, "listeners", status, config->listener_count, put_listener);
    put_objects(out, "routes", status, config->route_count, put_route);
    put_objects(out, "outputs", status, config->output_count, put_queue);
    put_certificates(out, status);
    if (status->has_exporters)
        put_objects(out, "exporters", status, BUFFER_COUNT(&status->exporters, struct exporter_status),
                    put_exporter);
    if (status->has_exporters)
        put_objects(out, "named_exporters", status, config->exporters.count, put_named_exporter);
    buffer_put_text(out, "}\n");
}
