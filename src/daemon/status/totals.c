/* Writes the totals of listeners, routes and queues to the log. Most counters are left out while they are
 * 0. */
#include "weir/daemon/status/totals.h"

#include "daemon/status/reasons.h"
#include "daemon/status/status.h"

#include <inttypes.h>

static void put_count(struct buffer *out, const char *what, uint64_t count)
{
    if (count)
        buffer_printf(out, "; %s %" PRIu64, what, count);
}

static void put_reasons(struct buffer *out, const char *what, struct reasons reasons)
{
    if (!reasons.total)
        return;
    buffer_printf(out, "; %s ", what);
    reasons_describe(reasons, out);
}

static void put_kinds(struct buffer *out, const char *verb, const uint64_t counts[KIND_COUNT])
{
    buffer_printf(out, "%s%s flows %" PRIu64 "; %s options %" PRIu64, out->len ? "; " : "", verb,
                  counts[KIND_FLOW], verb, counts[KIND_OPTIONS]);
}

void totals_describe_listener(const struct listener_counters *counters, struct buffer *out)
{
    const struct ingest_counters *ingest = &counters->ingest;
    buffer_printf(out, "messages %" PRIu64, ingest->messages);
    put_kinds(out, "received", ingest->records);
    put_count(out, "lost upstream", ingest->lost_upstream);
    put_reasons(out, "rejected messages", reasons_rejected_messages(counters));
    put_reasons(out, "rejected templates", reasons_rejected_templates(counters));
    put_reasons(out, "undecoded sets", reasons_undecoded(counters));
    put_count(out, "evicted sessions", ingest->sessions_evicted);
    put_reasons(out, "refused peers", reasons_refused(counters));
    put_count(out, "datagrams dropped by the kernel", counters->kernel_drops);
    put_count(out, "unrouted flows", ingest->unrouted[KIND_FLOW]);
    put_count(out, "unrouted options", ingest->unrouted[KIND_OPTIONS]);
}

void totals_log_listener(const char *kind, const char *name, const struct listener_counters *counters)
{
    struct buffer text = {0};
    totals_describe_listener(counters, &text);
    log_info("totals, %s%s%s: %s", kind, *kind ? " " : "", name, buffer_text(&text));
    buffer_free(&text);
}

static void log_route(const struct route *route, const struct route_counters *counters)
{
    struct buffer text = {0};
    buffer_printf(&text, "%s flows %" PRIu64, route->drop ? "hidden" : "passed",
                  route->drop ? counters->hidden : counters->passed);
    put_count(&text, "sampled out", counters->sampled_out);
    put_count(&text, "aggregated", counters->aggregated);
    put_count(&text, "unscaled flows", counters->unscaled);
    put_count(&text, "early flushes", counters->early_flushes);
    put_count(&text, "withheld fields", counters->withheld_fields);
    put_count(&text, "unreadable lists", counters->unreadable_lists);
    put_count(&text, "mended strings", counters->fixed_strings);
    log_info("totals, route %s: %s", route->name, buffer_text(&text));
    buffer_free(&text);
}

void totals_log_queue(const char *name, const char *own_collector, const struct queue_status *queue)
{
    const struct output_counters *counters = &queue->counters;
    struct buffer text = {0};
    uint64_t sent[KIND_COUNT];
    queue_status_sent(queue, sent);
    put_kinds(&text, "accepted", counters->accepted);
    put_kinds(&text, "sent", sent);
    put_reasons(&text, "dropped flows", reasons_dropped(counters, KIND_FLOW));
    put_reasons(&text, "dropped options", reasons_dropped(counters, KIND_OPTIONS));
    put_count(&text, "queued flows", counters->queued[KIND_FLOW]);
    put_count(&text, "queued options", counters->queued[KIND_OPTIONS]);
    put_count(&text, "found on disk", counters->restored);
    put_count(&text, "removed fields", counters->fields_removed);
    put_count(&text, "forgotten options", counters->options_forgotten);
    log_info("totals, output %s%s%s: %s", name, own_collector ? ", queue " : "",
             own_collector ? own_collector : "", buffer_text(&text));
    BUFFER_EACH (each, &queue->collectors, const struct collector_status) {
        buffer_clear(&text);
        put_kinds(&text, "sent", each->report.counters.sent);
        put_count(&text, "resent flows", each->report.counters.resent[KIND_FLOW]);
        put_count(&text, "resent options", each->report.counters.resent[KIND_OPTIONS]);
        log_info("totals, output %s, collector %s: %s", name, each->url, buffer_text(&text));
    }
    buffer_free(&text);
}

void totals_log(const struct status *status)
{
    const struct config *config = status->config;
    for (size_t i = 0; i < config->listener_count; i++)
        totals_log_listener("listener", config->listeners[i].named.name, &status->listeners[i].counters);
    for (size_t i = 0; i < config->route_count; i++)
        log_route(&config->routes[i], &status->routes[i]);
    for (size_t i = 0; i < config->output_count; i++)
        totals_log_queue(config->outputs[i].named.name, output_own_collector(&config->outputs[i]),
                         &status->queues[i]);
}
