/* Writes the status as tables. Each row is complete by itself, so that grep finds everything about one
 * exporter. */
#include "daemon/status/diagnosis.h"
#include "daemon/status/reasons.h"
#include "daemon/status/render.h"
#include "weir/base/columns.h"
#include "weir/transport/tls/credentials.h"

#include <inttypes.h>

enum { IDS_SHOWN = 6 };

static void put_count(struct columns *table, uint64_t count)
{
    columns_cell(table, "%" PRIu64, count);
}

static void put_age(struct columns *table, const struct status *status, mono_ms at)
{
    columns_cell(table, "%s", age_label(status->now.mono - at).text);
}

/* Writes the text as a cell, and frees it. The buffer can then be used again. */
static void put_buffer(struct columns *table, struct buffer *text)
{
    columns_cell(table, "%s", buffer_text(text));
    buffer_free(text);
}

static void write_problems(const struct status *status, struct buffer *out)
{
    struct columns table;
    columns_start(&table, "PROBLEM,WITH,WHAT");
    BUFFER_EACH (each, &status->diagnostics, const struct diagnostic) {
        columns_cell(&table, "%s", log_level_names[each->level]);
        columns_cell(&table, "%s", each->subject);
        columns_cell(&table, "%s", each->text);
    }
    columns_end(&table, out);
}

static void put_losses(struct buffer *text, const char *what, struct reasons reasons)
{
    if (!reasons.total)
        return;
    buffer_printf(text, "%s%s ", text->len ? "; " : "", what);
    reasons_describe(reasons, text);
}

static void write_listeners(const struct status *status, struct buffer *out)
{
    struct columns table;
    columns_start(&table, "LISTENER,URL,#SESSIONS,#FLOWS,#FLOWS/S,#UNROUTED,#LOST,#KERNEL DROPS,NOT TAKEN");
    for (size_t i = 0; i < status->config->listener_count; i++) {
        const struct listener_counters *counters = &status->listeners[i].counters;
        struct buffer text = {0};
        columns_cell(&table, "%s", status->config->listeners[i].named.name);
        columns_cell(&table, "%s", status->config->listeners[i].url.text);
        put_count(&table, counters->ingest.sessions);
        put_count(&table, counters->ingest.records[KIND_FLOW]);
        columns_cell(&table, "%.0f", status->listeners[i].rate);
        put_count(&table, counters->ingest.unrouted[KIND_FLOW]);
        put_count(&table, counters->ingest.lost_upstream);
        put_count(&table, counters->kernel_drops);
        put_losses(&text, "peers", reasons_refused(counters));
        put_losses(&text, "messages", reasons_rejected_messages(counters));
        put_losses(&text, "templates", reasons_rejected_templates(counters));
        put_losses(&text, "sets", reasons_undecoded(counters));
        put_buffer(&table, &text);
    }
    columns_end(&table, out);
}

static void write_topics(const struct status *status, struct buffer *out)
{
    struct columns table;
    columns_start(&table, "TOPIC,LISTENER,#PARTITIONS,#LAG");
    for (size_t i = 0; i < status->config->listener_count; i++) {
        const struct listener_config *config = &status->config->listeners[i];
        if (!url_is(&config->url, SCHEME_BROKER))
            continue;
        columns_cell(&table, "%s", config->url.text);
        columns_cell(&table, "%s", config->named.name);
        put_count(&table, status->listeners[i].topic.partitions);
        put_count(&table, status->listeners[i].topic.lag);
    }
    columns_end(&table, out);
}

static void write_routes(const struct status *status, struct buffer *out)
{
    struct columns table;
    columns_start(&table, "ROUTE,#MATCHED,#PASSED,#SAMPLED OUT,#AGGREGATED,#HIDDEN");
    for (size_t i = 0; i < status->config->route_count; i++) {
        const struct route_counters *counters = &status->routes[i];
        columns_cell(&table, "%s", status->config->routes[i].name);
        put_count(&table, route_matched(counters));
        put_count(&table, counters->passed);
        put_count(&table, counters->sampled_out);
        put_count(&table, counters->aggregated);
        put_count(&table, counters->hidden);
    }
    columns_end(&table, out);
}

/* Writes the usage of a queue's memory or disk. The cell is empty if the queue has none. */
static void put_store(struct columns *table, uint64_t used, uint64_t limit)
{
    columns_cell(table, limit ? "%s of %s" : "%.0s%.0s", size_label(used).text, size_label(limit).text);
}

static void write_queues(const struct status *status, struct buffer *out)
{
    struct columns table;
    columns_start(&table, "OUTPUT,STATE,#FOR,#ACCEPTED,#SENT,#QUEUED,MEMORY,DISK,DROPPED");
    for (size_t i = 0; i < status->config->output_count; i++) {
        const struct output_config *config = &status->config->outputs[i];
        const struct queue_status *queue = &status->queues[i];
        const char *own = output_own_collector(config);
        struct buffer text = {0};
        uint64_t sent[KIND_COUNT];
        queue_status_sent(queue, sent);
        columns_cell(&table, "%s%s%s", config->named.name, own ? " " : "", own ? own : "");
        columns_cell(&table, "%s", output_state_name(queue->report.state));
        put_age(&table, status, queue->report.since);
        put_count(&table, queue->counters.accepted[KIND_FLOW]);
        put_count(&table, sent[KIND_FLOW]);
        put_count(&table, queue->counters.queued[KIND_FLOW]);
        put_store(&table, queue->report.used.memory, config->queue.memory);
        put_store(&table, queue->report.used.disk, config->queue.disk);
        reasons_describe(reasons_dropped(&queue->counters, KIND_FLOW), &text);
        put_buffer(&table, &text);
    }
    columns_end(&table, out);
}

static void write_collectors(const struct status *status, struct buffer *out)
{
    struct columns table;
    columns_start(&table, "COLLECTOR,OUTPUT,STATE,#FOR,#SENT,#RESENT,WHY");
    for (size_t i = 0; i < status->config->output_count; i++) {
        BUFFER_EACH (each, &status->queues[i].collectors, const struct collector_status) {
            columns_cell(&table, "%s", each->url);
            columns_cell(&table, "%s", status->config->outputs[i].named.name);
            columns_cell(&table, "%s%s", collector_state_name(each), each->report.active ? ", active" : "");
            put_age(&table, status, each->report.since);
            put_count(&table, each->report.counters.sent[KIND_FLOW]);
            put_count(&table, each->report.counters.resent[KIND_FLOW]);
            columns_cell(&table, "%s", each->removed ? "" : each->report.why);
        }
    }
    columns_end(&table, out);
}

static void put_ids(struct buffer *text, const struct status *status, struct span span)
{
    for (size_t i = 0; i < size_min(span.count, IDS_SHOWN); i++)
        buffer_printf(text, "%s%u", i ? "," : "", *STATUS_ITEM(status, ids, uint16_t, span.first + i));
    if (span.count > IDS_SHOWN)
        buffer_printf(text, " and %zu more", span.count - IDS_SHOWN);
}

static void put_domain(struct columns *table, const struct status *status, const struct domain_status *domain)
{
    struct buffer text = {0};
    columns_cell(table, "%s", domain_version_name(domain));
    put_count(table, domain->key.id);
    put_count(table, domain->lost_upstream);
    put_ids(&text, status, domain->templates);
    put_buffer(table, &text);
    if (domain->held_sets)
        buffer_printf(&text, "%" PRIu64 " set%s for ", domain->held_sets, plural(domain->held_sets));
    put_ids(&text, status, domain->awaited);
    put_buffer(table, &text);
    for (size_t i = 0; i < domain->outgoing.count; i++) {
        const struct outgoing *each =
            STATUS_ITEM(status, outgoing, struct outgoing, domain->outgoing.first + i);
        buffer_printf(&text, "%s%s as %u", i ? ", " : "", status->config->outputs[each->output].named.name,
                      each->domain);
    }
    put_buffer(table, &text);
}

/* Writes one row for each domain of each exporter, or a single row for an exporter without domains. */
static void write_exporters(const struct status *status, struct buffer *out)
{
    enum { DOMAIN_COLUMNS = 6 };
    struct columns table;
    columns_start(
        &table,
        "EXPORTER,CERTIFICATE,LISTENER,OVER,#FLOWS/S,#UNROUTED,#SEEN,VERSION,#DOMAIN,#LOST,TEMPLATES,WAITING,GOES TO");
    BUFFER_EACH (each, &status->exporters, const struct exporter_status) {
        const struct listener_config *listener = &status->config->listeners[each->listener];
        for (size_t i = 0; i < size_max(each->domains.count, 1); i++) {
            columns_cell(&table, "%s", endpoint_label(&each->endpoint).text);
            columns_cell(&table, "%s", STATUS_ITEM(status, names, char, each->name));
            columns_cell(&table, "%s", listener->named.name);
            columns_cell(&table, "%s", listener->url.scheme->name);
            columns_cell(&table, "%.0f", each->rate);
            put_count(&table, each->unrouted);
            put_age(&table, status, each->last_seen);
            if (each->domains.count)
                put_domain(&table, status,
                           STATUS_ITEM(status, domains, struct domain_status, each->domains.first + i));
            for (size_t column = 0; !each->domains.count && column < DOMAIN_COLUMNS; column++)
                columns_cell(&table, "-");
        }
    }
    columns_end(&table, out);
}

static void put_clock(struct columns *table, bool is_known, int64_t skew_ms,
                      const struct named_exporter *named)
{
    columns_cell(table, "%s%s", is_known ? skew_label(skew_ms).text : "",
                 is_known && skew_ms && named && named->clock == CLOCK_RECEIVE ? ", corrected" : "");
}

/* Writes one row for each domain, with what gives its flows their meaning. */
static void write_contexts(const struct status *status, struct buffer *out)
{
    struct columns table;
    columns_start(&table, "LABEL,SENDER,#DOMAIN,ORIGINAL EXPORTER,#SAMPLING RATE,RATE FROM,CLOCK");
    BUFFER_EACH (each, &status->exporters, const struct exporter_status) {
        for (size_t i = 0; i < each->domains.count; i++) {
            const struct domain_status *domain =
                STATUS_ITEM(status, domains, struct domain_status, each->domains.first + i);
            const struct named_exporter *named = status_named(status, &domain->exporter);
            bool has_flows = domain->sampling.value > 0;
            columns_cell(&table, "%s", named ? named->label : "");
            columns_cell(&table, "%s", endpoint_label(&each->endpoint).text);
            put_count(&table, domain->key.id);
            columns_cell(&table, "%s",
                         domain->origin.address.len ? ip_label(&domain->origin.address).text : "");
            columns_cell(&table, has_flows ? "%.10g" : "-", domain->sampling.value);
            columns_cell(&table, "%s", has_flows ? rate_source_label(domain->sampling.source) : "");
            put_clock(&table, each->skew.is_known, each->skew.ms, named);
        }
    }
    columns_end(&table, out);
}

static void write_named_exporters(const struct status *status, struct buffer *out)
{
    struct columns table;
    columns_start(&table, "NAMED EXPORTER,#FLOWS,#UNROUTED,#LOST,#SEEN,CLOCK");
    for (size_t i = 0; i < status->config->exporters.count; i++) {
        const struct named_exporter *named = &status->config->exporters.items[i];
        const struct exporter_counters *counters = &status->named[i];
        columns_cell(&table, "%s", named->label);
        put_count(&table, counters->flows);
        put_count(&table, counters->unrouted_flows);
        put_count(&table, counters->lost_upstream);
        if (counters->last_seen)
            put_age(&table, status, counters->last_seen);
        else
            columns_cell(&table, "never");
        put_clock(&table, counters->skew.measured_at, counters->skew.ms, named);
    }
    columns_end(&table, out);
}

static void write_refused_peers(const struct status *status, struct buffer *out)
{
    struct columns table;
    columns_start(&table, "TURNED AWAY,LISTENER,#TIMES,#SEEN,WHY");
    for (size_t i = 0; i < status->config->listener_count; i++) {
        BUFFER_EACH (each, &status->listeners[i].refused_peers, const struct refused_peer) {
            columns_cell(&table, "%s", ip_label(&each->address).text);
            columns_cell(&table, "%s", status->config->listeners[i].named.name);
            put_count(&table, each->count);
            put_age(&table, status, each->last_seen);
            columns_cell(&table, "%s", refused_peer_explain(each).text);
        }
    }
    columns_end(&table, out);
}

static void write_certificates(const struct status *status, struct buffer *out)
{
    struct columns table;
    columns_start(&table, "TLS,FILE,EXPIRES");
    for (size_t i = 0; i < status->config->tls_count; i++) {
        for (size_t file = 0; file < CREDENTIAL_FILE_COUNT; file++) {
            int64_t expires = status->loaded->credentials[i]->expires[file];
            mono_ms left = SECONDS(expires) - status->now.wall_ms;
            if (!expires)
                continue;
            columns_cell(&table, "%s", status->config->tls[i].named.name);
            columns_cell(&table, "%s", credential_file_name(file));
            columns_cell(&table, left > 0 ? "in %s" : "%s ago", age_label(left > 0 ? left : -left).text);
        }
    }
    columns_end(&table, out);
}

void status_write_text(const struct status *status, struct buffer *out)
{
    buffer_printf(out, "weir " WEIR_VERSION ", up %s, %zu worker%s, %s",
                  age_label(status->now.mono - status->started_at.mono).text, status->workers,
                  plural(status->workers),
                  status->stopping                                ? "stopping"
                  : status_is_ready(status, &(struct problem){0}) ? "ready"
                                                                  : "not ready");
    if (status->reloads.at)
        buffer_printf(out, ", %s %s ago", *status->reloads.error.text ? "refused a reload" : "reloaded",
                      age_label(status->now.mono - status->reloads.at).text);
    buffer_put_text(out, status->diagnostics.len ? "\n" : "; no problems\n");
    write_problems(status, out);
    write_listeners(status, out);
    write_topics(status, out);
    write_routes(status, out);
    write_queues(status, out);
    write_collectors(status, out);
    write_certificates(status, out);
    write_refused_peers(status, out);
    write_named_exporters(status, out);
    write_exporters(status, out);
    write_contexts(status, out);
}
