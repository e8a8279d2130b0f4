/* Counts what goes wrong with exporters, and writes the log lines about it. */
#include "ingest/report.h"

#include "ingest/context/exporter_counters.h"
#include "ingest/ingest_state.h"

#include <assert.h>
#include <stdio.h>

static const struct {
    const char *label, *text;
} undecoded_reasons[] = {
#define X(name, label, text) {label, text},
    UNDECODED_REASONS(X)
#undef X
};

const char *undecoded_label(enum undecoded reason)
{
    return undecoded_reasons[reason].label;
}

static enum log_level level_of(enum log_kind kind)
{
    switch (kind) {
    case LOG_KIND_DEFINITION:
    case LOG_KIND_REPETITION:
        return LOG_LEVEL_DEBUG;
    case LOG_KIND_HOLDING:
    case LOG_KIND_REBOOT:
    case LOG_KIND_EXPIRY:
    case LOG_KIND_UNKNOWN_ELEMENTS:
    case LOG_KIND_ORDER:
    case LOG_KIND_REPLAY:
        return LOG_LEVEL_INFO;
    default:
        return LOG_LEVEL_WARN;
    }
}

/* Logs a line about an exporter, unless its kind is over the rate limit. `domain` may be NULL. */
__attribute__((format(printf, 5, 0))) static void log_exporter(struct ingest *ingest, const struct peer *peer,
                                                               const struct in_domain *domain,
                                                               enum log_kind kind, const char *format,
                                                               va_list arguments)
{
    assert(kind < LOG_KIND_COUNT);
    if (!log_allowed(&ingest->log_limits[kind], ingest->now))
        return;
    struct buffer who = {0};
    peer_describe(&who, ingest->settings->name, peer);
    if (domain)
        buffer_printf(&who, ", domain %u", domain->key.id);
    log_about(&ingest->log_limits[kind], level_of(kind), buffer_text(&who), format, arguments);
    buffer_free(&who);
}

PRINTF_LIKE(4)
static void peer_log(struct ingest *ingest, const struct peer *peer, enum log_kind kind, const char *format,
                     ...)
{
    va_list arguments;
    va_start(arguments, format);
    log_exporter(ingest, peer, NULL, kind, format, arguments);
    va_end(arguments);
}

void domain_log(struct in_domain *domain, enum log_kind kind, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    log_exporter(domain->session->ingest, &domain->session->peer, domain, kind, format, arguments);
    va_end(arguments);
}

void report_rejected(struct ingest *ingest, const struct peer *peer, enum reject reason, const char *outcome)
{
    assert(reason != REJECT_NONE);
    ingest->counters.rejected[reason]++;
    if (ingest->rejected)
        ingest->rejected(ingest->rejected_owner, peer, reason);
    peer_log(ingest, peer, (enum log_kind)(LOG_KIND_REJECTED + reason), "%s, %s", outcome,
             reject_text(reason));
}

void report_undecoded(struct in_domain *domain, uint16_t set_id, enum undecoded reason)
{
    domain->session->ingest->counters.undecoded[reason]++;
    domain->undecoded_sets++;
    domain_log(domain, (enum log_kind)(LOG_KIND_UNDECODED + reason), "set %u dropped, %s", set_id,
               undecoded_reasons[reason].text);
}

void report_loss(struct in_domain *domain, uint32_t lost)
{
    if (!lost)
        return;
    domain->session->ingest->counters.lost_upstream += lost;
    domain->session->lost_upstream += lost;
    domain->lost_upstream += lost;
    struct exporter_counters *named = exporter_counters_of(domain);
    if (named)
        named->lost_upstream += lost;
    domain_log(domain, LOG_KIND_LOSS, "%u %s lost upstream, by the sequence numbers", lost,
               domain->protocol->sequence_unit == SEQUENCE_PACKETS ? "packets" : "records");
}

void report_unknown_elements(const struct in_template *in_template)
{
    enum { NAMED_MAX = 16 };
    const struct layout *layout = in_template->layout;
    struct buffer names = {0};
    size_t count = 0;
    for (const struct field *field = layout->fields; field < layout->fields + layout->count; field++)
        if (field->type == TYPE_unknown && count++ < NAMED_MAX)
            buffer_printf(&names, "%s%s", names.len ? ", " : "", element_label(field->element).text);
    if (count > NAMED_MAX)
        buffer_printf(&names, " and %zu more", count - NAMED_MAX);
    if (count)
        domain_log(in_template->domain, LOG_KIND_UNKNOWN_ELEMENTS,
                   "template %u has elements that are not built in: %s", in_template->id,
                   buffer_text(&names));
    buffer_free(&names);
}

void in_domain_count_unrouted(struct in_domain *domain, enum record_kind kind, size_t count)
{
    struct exporter_counters *named = exporter_counters_of(domain);
    size_t flows = kind == KIND_FLOW ? count : 0;
    domain->session->ingest->counters.unrouted[kind] += count;
    domain->session->unrouted_flows += flows;
    if (named)
        named->unrouted_flows += flows;
}

void report_eviction(struct session *session)
{
    session->ingest->counters.sessions_evicted++;
    peer_log(session->ingest, &session->peer, LOG_KIND_EVICTION,
             "session ended to make room for a newer one (limits)");
}
