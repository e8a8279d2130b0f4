/* Decides what a collector is sent next, and in which order. The output's format writes the messages. */
#include "egress/format/compose.h"

#include "egress/format/format.h"
#include "egress/format/writer.h"
#include "egress/ids/domains.h"
#include "egress/ids/options_cache.h"
#include "egress/ids/templates.h"
#include "egress/losses.h"
#include "egress/output_state.h"

size_t composed_size(const struct out_template *out_template, size_t size, size_t count)
{
    return out_template->domain->output->format->estimate_size(out_template, size, count);
}

/* Self-contained messages need refreshes because a topic has readers that join late. */
bool collector_gets_refreshes(const struct collector *collector)
{
    const struct output *output = collector->output;
    return !collector->settings.reliable || output->settings->refresh_reliable ||
           output->format->templates_expire || collector_is_self_contained(collector);
}

void compose_announcements(struct collector *collector, mono_ms due_by, size_t budget)
{
    struct output *output = collector->output;
    LIST_EACH (domain, &collector->refresh_order, struct out_domain, refresh_node) {
        if (domain->refresh_due > due_by || collector->encoder.bytes.len >= budget)
            break;
        struct writer writer = writer_for(collector, domain);
        writer.format->refresh(&writer);
        writer_end_message(&writer);
        domain->refresh_due = collector_gets_refreshes(collector)
                                  ? output->now.mono + output->settings->refresh_interval
                                  : MONO_NEVER;
        list_append(&collector->refresh_order, &domain->refresh_node);
    }
}

/* Sends the missed options that were queued no later than `run`, so that each keeps its place among the
 * flows. */
static void put_missed_options(struct writer *writer, const struct run *run)
{
    LIST_EACH (cached, &writer->domain->missed, struct cached_options, missed_node) {
        if (cached->serial > run->serial)
            break;
        writer_put_cached(writer, cached);
    }
}

/* Leaves a gap in the sequence numbers, from which the collector learns of the dropped records. */
static void skip_dropped(struct writer *writer)
{
    struct out_domain *domain = writer->domain;
    writer_end_message(writer);
    writer->session->sequence +=
        (domain->unreported_drops - 1) / writer->format->drops_per_sequence_number + 1;
    domain->unreported_drops = 0;
    domain->output->changes++;
}

/* Returns a writer that has brought the collector up to date on the domain's templates and losses. */
static struct writer catch_up(struct collector *collector, struct out_domain *domain)
{
    /* The loss record is made first, because it may add a template. */
    uint8_t record[LOSS_RECORD_LEN];
    struct out_template *loss_template =
        list_linked(&domain->loss_node) ? losses_describe(domain, record) : NULL;
    struct writer writer = writer_for(collector, domain);
    if (writer.format->put_new_templates)
        writer.format->put_new_templates(&writer);
    if (domain->unreported_drops)
        skip_dropped(&writer);
    if (loss_template)
        writer.format->put_options(&writer, loss_template, (struct bytes){record, sizeof record});
    return writer;
}

void compose_losses(struct out_domain *domain)
{
    struct writer writer = catch_up(domain->collector, domain);
    writer_end_message(&writer);
}

static void put_domain(struct collector *collector, struct out_domain *domain)
{
    struct writer writer = catch_up(collector, domain);
    for (struct run *run = domain->first_run; run; run = run->next) {
        put_missed_options(&writer, run);
        if (run->taken_before)
            collector->counters.resent[layout_kind(run->out_template->layout)] += run->count;
        writer.format->put_run(&writer, run);
    }
    writer_end_message(&writer);
    domain->first_run = NULL;
}

static void put_domains(struct collector *collector, struct out_domain *first)
{
    for (struct out_domain *domain = first; domain; domain = domain->next_in_batch)
        put_domain(collector, domain);
}

static bool states_rate_of_other_domain(const struct run *run)
{
    const struct layout *layout = run->out_template->layout;
    int field = layout->states_rate && layout->scope_count ? layout_find(layout, IE_observationDomainId) : -1;
    struct bytes records = run_records(run);
    struct batch batch;
    while (field >= 0 && batch_take(&batch, layout, &records))
        for (size_t i = 0; i < batch.count; i++)
            if (record_number(layout, batch_record(&batch, i), field) != run->out_template->domain->shown_id)
                return true;
    return false;
}

/* A message holds only one domain, so the runs are first grouped by domain. Within a domain they keep their
 * order. A rate for another domain must not overtake the flows of that domain, so it starts new groups. */
void compose_data(struct collector *collector, size_t budget)
{
    struct queue *queue = &collector->output->queue;
    struct out_domain *first = NULL, **last = &first;
    for (size_t taken = 0; taken < budget && queue_may_send(queue, collector->index);) {
        struct run *run = queue_take(queue, collector->index);
        struct out_domain *domain = run->out_template->domain;
        if (states_rate_of_other_domain(run)) {
            put_domains(collector, first);
            first = NULL;
            last = &first;
        }
        if (domain->first_run) {
            domain->last_run->next = run;
        } else {
            taken += domain->repeated_options.entries.len;
            domain->first_run = run;
            domain->next_in_batch = NULL;
            *last = domain;
            last = &domain->next_in_batch;
        }
        domain->last_run = run;
        run->next = NULL;
        taken += composed_size(run->out_template, run_records(run).len, run->count);
    }
    put_domains(collector, first);
}

void compose_withdrawal(struct collector *collector, const struct out_template *out_template)
{
    const struct format_ops *format = collector->output->format;
    if (!format->put_withdrawal || !collector_is_up(collector) || collector_is_self_contained(collector))
        return;
    struct writer writer = writer_for(collector, out_template->domain);
    if (out_template->serial <= writer.session->announced_serial)
        format->put_withdrawal(&writer, out_template);
    writer_end_message(&writer);
}

/* The probe is a template. It does no harm to a collector that is there, and causes an ICMP error if none
 * is. */
void compose_probe(struct collector *collector)
{
    const struct format_ops *format = collector->output->format;
    if (!format->put_template)
        return;
    LIST_EACH (domain, &collector->output->domain_list, struct out_domain, node) {
        LIST_EACH (out_template, &domain->templates, struct out_template, node) {
            if (out_template->encoding.no_fields)
                continue;
            struct writer writer = writer_for(collector, domain);
            format->put_template(&writer, out_template);
            writer_end_message(&writer);
            return;
        }
    }
}
