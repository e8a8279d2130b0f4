/* Counts and logs dropped records, and makes the options record that reports them to the collector. */
#include "egress/losses.h"

#include "egress/ids/domains.h"
#include "egress/ids/templates.h"
#include "egress/output_state.h"

static const struct {
    const char *label, *text;
} drop_reasons[] = {
#define X(name, label, text) {label, text},
    DROP_REASONS(X)
#undef X
};

const char *drop_label(enum drop reason)
{
    return drop_reasons[reason].label;
}

const char *drop_text(enum drop reason)
{
    return drop_reasons[reason].text;
}

void output_drop(struct output *output, struct out_domain *domain, enum record_kind kind, enum drop reason,
                 size_t count)
{
    if (!count)
        return;
    output->counters.dropped[reason][kind] += count;
    /* The collector misses nothing, so neither the log nor the sequence numbers report a loss. */
    if (reason == DROP_PROFILE)
        return;
    if (reason == DROP_QUEUE_FULL || reason == DROP_DISK_FULL || reason == DROP_DISK_BEHIND ||
        reason == DROP_SHUTDOWN)
        output->lost_at = output->now.mono;
    if (kind == KIND_FLOW)
        output->report.dropped_at[reason] = output->now.mono;
    log_limited(&output->drop_logs[reason], output->now.mono, LOG_LEVEL_WARN, output->settings->name,
                "dropped %zu %s records, %s", count, kind_name(kind), drop_reasons[reason].text);
    if (!domain)
        return;
    /* An abandoned message has used its sequence numbers, so it leaves a gap by itself. */
    if (reason != DROP_ABANDONED)
        domain->unreported_drops += (uint32_t)count;
    if (kind != KIND_FLOW)
        return;
    domain->losses.last_ms = (uint64_t)output->now.wall_ms;
    domain->losses.first_ms = domain->losses.flows ? domain->losses.first_ms : domain->losses.last_ms;
    domain->losses.flows += count;
    if (!list_linked(&domain->loss_node))
        list_append(&output->unreported, &domain->loss_node);
}

/* Returns the sum of the element `delta` in the records, or of `total` if the layout has no `delta`. */
static uint64_t sum_of(const struct layout *layout, struct bytes records, element_id delta, element_id total)
{
    int index = layout_find(layout, delta) >= 0 ? layout_find(layout, delta) : layout_find(layout, total);
    uint64_t sum = 0;
    struct batch batch;
    while (index >= 0 && batch_take(&batch, layout, &records))
        for (size_t i = 0; i < batch.count; i++)
            sum += record_number(layout, batch_record(&batch, i), index);
    return sum;
}

void output_drop_queued(struct out_template *out_template, struct bytes records, size_t count,
                        enum drop reason)
{
    struct out_domain *domain = out_template->domain;
    enum record_kind kind = layout_kind(out_template->layout);
    domain->output->counters.queued[kind] -= count;
    out_template->queued -= size_min(out_template->queued, count);
    output_drop(domain->output, domain, kind, reason, count);
    if (kind == KIND_FLOW) {
        domain->losses.packets +=
            sum_of(out_template->layout, records, IE_packetDeltaCount, IE_packetTotalCount);
        domain->losses.octets +=
            sum_of(out_template->layout, records, IE_octetDeltaCount, IE_octetTotalCount);
    }
}

/* The record is the Exporting Process Reliability Statistics of RFC 7011 4.3. Each domain has its own
 * figures, with its ID as the scope. */
struct out_template *losses_describe(struct out_domain *domain, uint8_t *record)
{
    static const struct field fields[] = {{.element = IE_exportingProcessId, .length = 4},
                                          {.element = IE_notSentFlowTotalCount, .length = 8},
                                          {.element = IE_notSentPacketTotalCount, .length = 8},
                                          {.element = IE_notSentOctetTotalCount, .length = 8},
                                          {.element = IE_observationTimeMilliseconds, .length = 8},
                                          {.element = IE_observationTimeMilliseconds, .length = 8}};
    const struct losses *losses = &domain->losses;
    const uint64_t values[] = {losses->flows, losses->packets, losses->octets, losses->first_ms,
                               losses->last_ms};
    store_u32(record, domain->shown_id);
    for (size_t i = 0; i < COUNT_OF(values); i++)
        store_u64(record + 4 + 8 * i, values[i]);
    list_remove(&domain->loss_node);
    if (domain->loss_template)
        return domain->loss_template;

    /* A domain without users must hold no reference to a template, or it would never be freed. */
    struct out_template *out_template = out_template_acquire_fields(domain, fields, COUNT_OF(fields), 1, 0);
    if (domain->users)
        domain->loss_template = out_template;
    else
        out_template_release(out_template);
    return out_template;
}
