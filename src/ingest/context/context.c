/* Joins the parts of a flow's context, and notices the reboots that end them. */
#include "ingest/context/context.h"

#include "ingest/context/clock.h"
#include "ingest/context/origin.h"
#include "ingest/context/rates.h"
#include "ingest/ingest_state.h"
#include "ingest/report.h"
#include "ingest/saved/saved_state.h"
#include "ingest/session/domain.h"
#include "weir/wire/context/family.h"

/* A message that is only late is never this far behind in the sequence. */
enum { REORDERING_MAX = 1 << 20 };

void context_configure(struct in_domain *domain)
{
    origin_choose_exporter(domain);
}

void context_free(struct in_domain *domain)
{
    rates_free(domain);
}

bool context_tick(struct in_domain *domain)
{
    if (domain->context.statement_count && domain->session->ingest->now >= domain->context.rates_check_due)
        rates_expire(domain);
    return domain->context.statement_count;
}

void context_note_message(struct in_domain *domain, struct header *header)
{
    header->skew_ms = clock_measure_skew(domain, header);
    if (domain->context.is_checked)
        return;
    /* A router that has rebooted usually comes back from another port, and so as a new domain. */
    domain->context.is_checked = true;
    if (domain->session->ingest->broker_message.meta.self_contained)
        rates_keep_apart(domain);
    rates_end_by_uptime(domain, header);
}

/* An IPFIX header has no uptime. A reboot shows as templates with a sequence number that starts again. A
 * mediator starts again without any of its exporters having rebooted. */
void context_note_template(struct in_domain *domain, const struct header *header)
{
    struct domain_context *context = &domain->context;
    const struct sequence *sequence = &domain->sequence;
    bool starts_again = header->sequence ? (int32_t)(sequence->last - header->sequence) > REORDERING_MAX
                                         : sequence->last && sequence->expected;
    if (!starts_again || context->restart_arrival || !domain->protocol->boot_time_in_options ||
        domain->session->connected || domain->session->ingest->settings->from_broker || context->own_rates)
        return;
    context->restart_arrival = header->arrival;
    context->arrival_before_restart = context->latest_arrival;
}

/* Another domain may have made its statements after the reboot, before this domain was heard again. So those
 * end only if they are older than this domain's last records. */
static void end_before(struct in_domain *domain, uint64_t own_arrival, uint64_t last_records_arrival)
{
    if (domain->context.boot_arrival < own_arrival)
        domain->context.boot_ms = 0;
    rates_end_before(domain, own_arrival, last_records_arrival);
    saved_state_touch(domain);
}

/* Some exporters count their templates and options apart from their flows, so only flows confirm a reboot. */
void context_note_records(struct in_domain *domain, const struct header *header, enum record_kind kind)
{
    struct domain_context *context = &domain->context;
    if (header->arrival < size_max(context->latest_arrival, context->restart_arrival))
        return; /* the set was held */
    context->latest_arrival = header->arrival;
    if (kind == KIND_OPTIONS && context->has_flows)
        return;
    if (context->restart_arrival && header->sequence < context->latest_sequence) {
        if (context->boot_ms || rates_exist(domain))
            domain_log(domain, LOG_KIND_REBOOT,
                       "the exporter has rebooted; its sampling rates and boot time no longer hold");
        end_before(domain, context->restart_arrival, context->arrival_before_restart);
    }
    context->restart_arrival = 0;
    context->latest_sequence = header->sequence;
    context->has_flows |= kind == KIND_FLOW;
}

void context_note_reboot(struct in_domain *domain, const struct header *header)
{
    end_before(domain, domain->session->ingest->arrivals + 1, domain->context.latest_arrival);
    rates_end_by_uptime(domain, header);
}

/* A record that is scoped to another domain of the session speaks of that domain. */
static struct in_domain *subject_domain(struct in_domain *domain, const struct layout *layout,
                                        struct bytes record)
{
    int scope = layout_find(layout, IE_observationDomainId);
    struct header named = {.version = (uint16_t)domain->key.version,
                           .domain = (uint32_t)record_number(layout, record, scope)};
    struct in_domain *other = scope >= 0 ? domain_find(domain->session, &named) : NULL;
    return other ? other : domain;
}

/* A boot time after the export time is wrong, so it cannot show a reboot. */
static void read_boot_time(struct in_domain *domain, uint64_t boot_ms, const struct header *header)
{
    struct domain_context *context = &domain->context;
    if (boot_ms != context->boot_ms && boot_ms <= header->export_ms + 1000)
        rates_end_by_boot_time(domain, boot_ms);
    if (boot_ms != context->boot_ms)
        saved_state_touch(domain);
    context->boot_ms = boot_ms;
    context->boot_arrival = header->arrival;
}

void context_read_options(struct in_domain *domain, const struct batch *batch, const struct header *header)
{
    const struct layout *layout = batch->layout;
    int boot =
        domain->protocol->boot_time_in_options ? layout_find(layout, IE_systemInitTimeMilliseconds) : -1;
    /* A protocol without templates has the rate in each flow, and a flow without one is not sampled. */
    bool has_rates = layout_has_rate_statements(layout) && domain->protocol->templates;
    bool names_origin = layout_names_origin(layout);
    for (size_t i = 0; i < batch->count; i++) {
        struct bytes record = batch_record(batch, i);
        if (names_origin)
            origin_read(domain, layout, record);
        if (record_number(layout, record, boot))
            read_boot_time(subject_domain(domain, layout, record), record_number(layout, record, boot),
                           header);
        if (has_rates)
            rates_read(domain, layout, record, header);
    }
}

void context_resolve(const struct in_template *in_template, const struct batch *batch,
                     const struct header *header, struct batch_context *context)
{
    context->export_ms = header->export_ms + (uint64_t)clock_shift(in_template->domain, header);
    struct filler filler = batch_find_filler(batch);
    context->ipv4_filler = filler.ipv4;
    context->ipv6_filler = filler.ipv6;
    rates_resolve(in_template, batch, header, context);
}
