/* Finds what is wrong in a status snapshot, and puts its states into words. */
#include "daemon/status/diagnosis.h"

#include "weir/transport/tls/credentials.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

/* A loss or a refusal stays among the problems for this long. */
#define RECENT SECONDS(300)

/* Thousands of named exporters can fall silent at once, and must not bury the other problems. */
enum { NAMED_PROBLEMS_MAX = 50 };

const char *output_state_name(enum output_state state)
{
    static const char *const names[] = {"delivering", "queueing", "dropping"};
    return names[state];
}

const char *collector_state_name(const struct collector_status *collector)
{
    static const char *const names[] = {"ready", "probation", "connecting", "down"};
    return collector->removed ? "removed" : names[collector->report.health];
}

const char *credential_file_name(size_t file)
{
    static const char *const names[CREDENTIAL_FILE_COUNT] = {
        [CREDENTIAL_CERTIFICATE] = "certificate", [CREDENTIAL_CA] = "ca", [CREDENTIAL_CRL] = "crl"};
    return names[file];
}

const char *domain_version_name(const struct domain_status *domain)
{
    return input_protocol_of(domain->key.version)->name;
}

bool named_exporter_is_silent(const struct status *status, size_t index)
{
    mono_ms limit = status->config->exporters.items[index].silent_after,
            last_seen = status->named[index].last_seen;
    return limit != MONO_NEVER && (!last_seen || status->now.mono - last_seen >= limit);
}

struct label skew_label(int64_t skew_ms)
{
    struct label label = {"right"};
    if (skew_ms)
        snprintf(label.text, sizeof label.text, "%.32s %s", age_label(llabs(skew_ms)).text,
                 skew_ms > 0 ? "ahead" : "behind");
    return label;
}

struct problem refused_peer_explain(const struct refused_peer *refused)
{
    struct problem text;
    problem_set(&text, *refused->detail.text ? "%s (%s)" : "%s%s", refused->text, refused->detail.text);
    return text;
}

struct problem queue_explain(const struct queue_status *queue)
{
    struct problem why = {0};
    bool any_up = false;
    BUFFER_EACH (each, &queue->collectors, const struct collector_status)
        any_up |= !each->removed && each->report.health <= HEALTH_PROBATION;
    if (queue->report.state != OUTPUT_DELIVERING)
        problem_set(&why, "%s%s",
                    any_up ? "its collector takes records too slowly, or not at all" : "no collector is up",
                    queue->report.state == OUTPUT_DROPPING ? ", and the queue is full" : "");
    return why;
}

bool status_is_ready(const struct status *status, struct problem *why_not)
{
    const struct config *config = status->config;
    if (status->stopping)
        return FAIL(why_not, "weir is stopping");
    for (size_t i = 0; i < config->listener_count; i++)
        if (status->listeners[i].unbound)
            return FAIL(why_not, "listener %s is not bound", config->listeners[i].named.name);
    for (size_t i = 0; i < config->output_count; i++)
        if (status->queues[i].report.state == OUTPUT_DROPPING)
            return FAIL(why_not, "output %s: %s", config->outputs[i].named.name,
                        queue_explain(&status->queues[i]).text);
    return true;
}

/* The part of the daemon that is being examined, such as the "listener" with the name "routers". */
struct examined_part {
    struct status *status;
    enum log_level level; /* only diagnostics of this level are kept in this pass */
    const char *kind, *name;
};

PRINTF_LIKE(3)
static void add_diagnostic(struct examined_part subject, enum log_level level, const char *format, ...)
{
    struct diagnostic *diagnostic =
        level == subject.level ? buffer_extend(&subject.status->diagnostics, sizeof *diagnostic) : NULL;
    if (!diagnostic)
        return;
    diagnostic->level = level;
    snprintf(diagnostic->subject, sizeof diagnostic->subject, "%s%s%s", subject.kind,
             *subject.name ? " " : "", subject.name);
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(diagnostic->text, sizeof diagnostic->text, format, arguments);
    va_end(arguments);
}

static bool is_recent(const struct status *status, mono_ms at)
{
    return at && status->now.mono - at < RECENT;
}

static struct label ago(const struct status *status, mono_ms at)
{
    return age_label(status->now.mono - at);
}

/* Returns whether a drop is a fault. The other reasons are a normal result of the policy or the format. */
static bool is_loss(enum drop reason)
{
    return reason != DROP_NO_FIELDS && reason != DROP_NO_TEMPLATE && reason != DROP_ABOUT_MESSAGE;
}

static void examine_queue(struct examined_part subject, const struct output_config *config,
                          const struct queue_status *queue)
{
    const struct status *status = subject.status;
    const struct output_report *report = &queue->report;
    const char *own = output_own_collector(config);
    if (report->state != OUTPUT_DELIVERING)
        add_diagnostic(subject, report->state == OUTPUT_DROPPING ? LOG_LEVEL_ERROR : LOG_LEVEL_WARN,
                       "%s%s%s for %s with %" PRIu64 " flows waiting, as %s", own ? own : "",
                       own ? " is " : "", output_state_name(report->state), ago(status, report->since).text,
                       queue->counters.queued[KIND_FLOW], queue_explain(queue).text);
    for (enum drop reason = 0; reason < DROP_COUNT; reason++)
        if (is_loss(reason) && is_recent(status, report->dropped_at[reason]))
            add_diagnostic(subject, LOG_LEVEL_ERROR, "dropped %" PRIu64 " flows, the last %s ago: %s",
                           queue->counters.dropped[reason][KIND_FLOW],
                           ago(status, report->dropped_at[reason]).text, drop_text(reason));
    BUFFER_EACH (each, &queue->collectors, const struct collector_status)
        if (!each->removed && each->report.health == HEALTH_DOWN)
            add_diagnostic((struct examined_part){subject.status, subject.level, "collector", each->url},
                           report->state == OUTPUT_DELIVERING ? LOG_LEVEL_WARN : LOG_LEVEL_ERROR,
                           "down for %s: %s", ago(status, each->report.since).text, each->report.why);
}

static void examine_listener(struct examined_part subject, const struct listener_status *listener)
{
    const struct status *status = subject.status;
    const struct refused_peer *latest = NULL;
    BUFFER_EACH (each, &listener->refused_peers, const struct refused_peer)
        latest = !latest || each->last_seen > latest->last_seen ? each : latest;
    if (listener->unbound && !status->stopping)
        add_diagnostic(subject, LOG_LEVEL_ERROR, "lost its port in a reload that failed; reload again");
    if (*listener->topic.trouble.text)
        add_diagnostic(subject, LOG_LEVEL_ERROR, "cannot read its topic: %s", listener->topic.trouble.text);
    if (listener->topic.paused)
        add_diagnostic(subject, LOG_LEVEL_WARN, "is paused, as a queue is full; the topic keeps its records");
    if (is_recent(status, listener->kernel_drops_at))
        add_diagnostic(subject, LOG_LEVEL_ERROR,
                       "the kernel dropped %" PRIu64
                       " datagrams, the last %s ago (net.core.rmem_max, workers)",
                       listener->counters.kernel_drops, ago(status, listener->kernel_drops_at).text);
    if (is_recent(status, listener->undecoded_at))
        add_diagnostic(subject, LOG_LEVEL_WARN, "could not decode data %s ago",
                       ago(status, listener->undecoded_at).text);
    if (listener->counters.ingest.held_sets)
        add_diagnostic(subject, LOG_LEVEL_WARN, "data sets that wait for a template: %" PRIu64,
                       listener->counters.ingest.held_sets);
    if (latest && is_recent(status, latest->last_seen))
        add_diagnostic(subject, LOG_LEVEL_WARN, "turned %s away %s ago: %s", ip_label(&latest->address).text,
                       ago(status, latest->last_seen).text, refused_peer_explain(latest).text);
}

static void examine_credentials(struct examined_part subject, const struct credentials *credentials)
{
    for (size_t file = 0; file < CREDENTIAL_FILE_COUNT; file++) {
        mono_ms left = SECONDS(credentials->expires[file]) - subject.status->now.wall_ms;
        if (credentials->expires[file] && left <= 0)
            add_diagnostic(subject, LOG_LEVEL_ERROR, "its %s expired %s ago", credential_file_name(file),
                           age_label(-left).text);
        else if (credentials->expires[file] && left < SECONDS(86400) * CREDENTIAL_WARNING_DAYS)
            add_diagnostic(subject, LOG_LEVEL_WARN, "its %s expires in %s", credential_file_name(file),
                           age_label(left).text);
    }
}

static void examine_named_exporters(struct status *status, enum log_level level)
{
    size_t silent = 0, skewed = 0;
    for (size_t i = 0; i < status->config->exporters.count; i++) {
        const struct named_exporter *exporter = &status->config->exporters.items[i];
        const struct exporter_counters *counters = &status->named[i];
        struct examined_part subject = {status, level, "exporter", exporter->label};
        if (named_exporter_is_silent(status, i) && silent++ < NAMED_PROBLEMS_MAX)
            add_diagnostic(
                subject, LOG_LEVEL_WARN,
                counters->last_seen
                    ? "is silent: its last message came %s ago"
                    : "is silent: no message has come under this name since weir started %s ago",
                ago(status, counters->last_seen ? counters->last_seen : status->started_at.mono).text);
        if (exporter->clock != CLOCK_RECEIVE && llabs(counters->skew.ms) >= CLOCK_SKEW_LARGE &&
            is_recent(status, counters->skew.measured_at) && skewed++ < NAMED_PROBLEMS_MAX)
            add_diagnostic(subject, LOG_LEVEL_WARN,
                           "clock skew: the clock of %s is %s; correct it, or set 'clock: receive'",
                           ip_label(&counters->skew.address).text, skew_label(counters->skew.ms).text);
    }
    struct examined_part rest = {status, level, "exporters", ""};
    if (silent > NAMED_PROBLEMS_MAX)
        add_diagnostic(rest, LOG_LEVEL_WARN, "further names that are silent: %zu",
                       silent - NAMED_PROBLEMS_MAX);
    if (skewed > NAMED_PROBLEMS_MAX)
        add_diagnostic(rest, LOG_LEVEL_WARN, "further names with a clock skew: %zu",
                       skewed - NAMED_PROBLEMS_MAX);
}

/* It makes one pass for errors and one for warnings, so that errors come first without sorting. */
void status_diagnose(struct status *status)
{
    const struct config *config = status->config;
    for (enum log_level level = LOG_LEVEL_ERROR; level >= LOG_LEVEL_WARN; level--) {
        if (*status->reloads.error.text)
            add_diagnostic((struct examined_part){status, level, "reload", ""}, LOG_LEVEL_ERROR, "%s",
                           status->reloads.error.text);
        for (size_t i = 0; i < config->output_count; i++)
            examine_queue((struct examined_part){status, level, "output", config->outputs[i].named.name},
                          &config->outputs[i], &status->queues[i]);
        for (size_t i = 0; i < config->listener_count; i++)
            examine_listener(
                (struct examined_part){status, level, "listener", config->listeners[i].named.name},
                &status->listeners[i]);
        for (size_t i = 0; i < config->tls_count; i++)
            examine_credentials((struct examined_part){status, level, "tls", config->tls[i].named.name},
                                status->loaded->credentials[i]);
        examine_named_exporters(status, level);
    }
}
