/* Converts decodable records, counts them, and hands them to the sink. */
#include "ingest/deliver.h"

#include "ingest/context/clock.h"
#include "ingest/context/context.h"
#include "ingest/context/exporter_counters.h"
#include "ingest/ingest_state.h"
#include "ingest/report.h"
#include "ingest/saved/kept_options.h"
#include "ingest/session/domain.h"
#include "ingest/session/in_template.h"
#include "ingest/session/shared_layouts.h"
#include "weir/wire/protocol/convert.h"
#include "weir/wire/record/type_record.h"

#include <assert.h>

struct layout *in_template_converted(struct in_template *in_template)
{
    assert(in_template->layout);
    if (in_template->conversion)
        return in_template->conversion->to;
    const struct input_protocol *protocol = in_template->domain->protocol;
    bool boot_time_known = in_template->domain->context.boot_ms != 0;
    struct transform **shared = &in_template->shared_layout->conversions[boot_time_known];
    if (!*shared)
        *shared = protocol->conversion_new(in_template->layout, in_template->id, boot_time_known);
    in_template->conversion = *shared;
    in_template->wants_boot_time =
        protocol->boot_time_in_options && conversion_wants_boot_time(in_template->layout);
    in_template->has_boot_time = boot_time_known;
    return in_template->conversion ? in_template->conversion->to : NULL;
}

/* A source of layouts that records the last ID that it was asked for. */
struct search {
    struct layout_source layouts;
    uint16_t last_id;
};

static const struct layout *find_and_note(void *owner, uint16_t id)
{
    struct search *search = owner;
    search->last_id = id;
    return search->layouts.find(search->layouts.owner, id);
}

bool records_are_resolved(struct in_template *in_template, struct bytes records, uint16_t *missing)
{
    struct search search = {.layouts = in_domain_layouts(in_template->domain)};
    struct batch batch;
    bool resolved = true;
    while (resolved && in_template->layout->has_lists && batch_take(&batch, in_template->layout, &records))
        for (size_t i = 0; resolved && i < batch.count; i++)
            resolved = lists_are_resolved(in_template->layout, batch_record(&batch, i),
                                          (struct layout_source){find_and_note, &search});
    *missing = search.last_id;
    return resolved;
}

/* Makes the sink plan the domain's flow templates again. Plans depend on types, so this is due when flows
 * follow a type record. */
static void forget_plans(struct in_domain *domain)
{
    domain->types_changed = false;
    LIST_EACH (in_template, &domain->templates[KIND_FLOW], struct in_template, node)
        in_template_drop_conversion(in_template);
}

/* Makes the sink plan an options template again, if new types may affect it. This waits for the next records
 * of that template, because they use the outgoing template again at once. An outgoing template without a user
 * would be withdrawn, and the collector would forget its records. */
static void forget_options_plan(struct in_template *in_template)
{
    const struct layout *layout = in_template->layout;
    in_template->types_seen = in_template->domain->type_changes;
    if (layout->has_lists && in_template->domain->types_changed)
        forget_plans(in_template->domain);
    for (size_t i = 0; i < layout->count; i++)
        if (layout->fields[i].type == TYPE_unknown)
            in_template_drop_conversion(in_template);
}

enum provenance {
    RECEIVED, /* the exporter sent the records */
    DERIVED,  /* weir made them from a header */
    RESTORED, /* they come from a state file, which also has the context that they gave */
    REPEATED, /* they were delivered before */
};

/* Drops the template's conversion or plans if they are out of date. */
static void drop_outdated(struct in_template *in_template, enum provenance provenance)
{
    struct in_domain *domain = in_template->domain;
    if (domain->types_changed && layout_kind(in_template->layout) == KIND_FLOW)
        forget_plans(domain);
    if (layout_kind(in_template->layout) == KIND_OPTIONS && provenance != REPEATED &&
        in_template->types_seen != domain->type_changes)
        forget_options_plan(in_template);
    if (in_template->wants_boot_time && in_template->has_boot_time != (domain->context.boot_ms != 0))
        in_template_drop_conversion(in_template);
}

/* Returns the records in the template's converted layout, or NULL without memory. */
static struct bytes convert(struct in_template *in_template, const struct header *header,
                            struct bytes records)
{
    struct buffer *converted = &in_template->domain->session->ingest->converted;
    const struct layout *layout = in_template_converted(in_template);
    int64_t shift_ms = clock_shift(in_template->domain, header);
    if (!layout || (in_template->conversion->same_bytes && !shift_ms))
        return layout ? records : (struct bytes){0};
    struct conversion_clock clock = {header, in_template->domain->context.boot_ms};
    struct batch batch;
    buffer_clear(converted);
    while (batch_take(&batch, in_template->layout, &records))
        transform_append(in_template->conversion, &batch, batch_all(&batch), &clock, converted);
    if (converted->failed)
        return (struct bytes){0};
    if (shift_ms)
        clock_shift_records(layout, converted, in_domain_layouts(in_template->domain), shift_ms);
    return buffer_bytes(converted);
}

static bool charge_type(void *domain, size_t bytes)
{
    return domain_charge_type(domain, bytes);
}

/* Learns the context and the types that options records give, before any of them is passed on. */
static void read_options(struct in_template *in_template, const struct header *header, struct bytes records,
                         enum provenance provenance)
{
    struct in_domain *domain = in_template->domain;
    bool has_types = layout_describes_types(in_template->layout);
    struct batch batch;
    while (batch_take(&batch, in_template->layout, &records)) {
        if (provenance != RESTORED)
            context_read_options(domain, &batch, header);
        for (size_t i = 0; has_types && i < batch.count; i++) {
            if (type_record_learn(&domain->types, batch.layout, batch_record(&batch, i),
                                  (struct type_budget){charge_type, domain})) {
                domain->types_changed = true;
                domain->type_changes++;
            }
        }
    }
}

/* Converts the records, and gives them to the sink. Each batch of flows carries its context. */
static void deliver(struct in_template *in_template, const struct header *header, struct bytes records,
                    enum provenance provenance)
{
    assert(in_template->layout);
    struct in_domain *domain = in_template->domain;
    struct ingest *ingest = domain->session->ingest;
    enum record_kind kind = layout_kind(in_template->layout);
    if (!records.len)
        return;
    if (provenance == RECEIVED)
        context_note_records(domain, header, kind);
    drop_outdated(in_template, provenance);
    if (kind == KIND_OPTIONS && provenance != REPEATED)
        read_options(in_template, header, records, provenance);
    if (in_template->origin_seen != domain->context.origin_changes && provenance != REPEATED)
        in_template_drop_plans(in_template);
    in_template->origin_seen = domain->context.origin_changes;
    in_template->last_used = provenance == REPEATED ? in_template->last_used : ingest->now;
    in_template->carried_data = true;

    if (!(records = convert(in_template, header, records)).data) {
        report_undecoded(domain, in_template->id, UNDECODED_NO_MEMORY);
        return;
    }
    struct batch batch;
    struct batch_context context;
    struct exporter_counters *named =
        kind == KIND_FLOW && domain->context.named ? exporter_counters_of(domain) : NULL;
    while (batch_take(&batch, in_template->conversion->to, &records)) {
        size_t received = provenance == RECEIVED ? batch.count : 0;
        ingest->counters.records[kind] += received;
        domain->session->records[kind] += received;
        if (named)
            named->flows += received;
        if (kind == KIND_FLOW) {
            context_resolve(in_template, &batch, header, &context);
            batch.context = &context;
        }
        ingest->sink.records(ingest->sink.owner, in_template, &batch, provenance != RECEIVED);
    }
}

/* Delivers records that are new to the domain, and keeps a copy if they are options records. */
static void keep_and_deliver(struct in_template *in_template, const struct header *header,
                             struct bytes records, enum provenance provenance)
{
    domain_hand_over(in_template->domain);
    if (layout_kind(in_template->layout) == KIND_OPTIONS)
        kept_options_add(in_template, records);
    deliver(in_template, header, records, provenance);
}

void deliver_records(struct in_template *in_template, const struct header *header, struct bytes records)
{
    keep_and_deliver(in_template, header, records, RECEIVED);
}

void deliver_restored(struct in_template *in_template, const struct header *header, struct bytes records)
{
    deliver(in_template, header, records, RESTORED);
}

void deliver_again(struct in_template *in_template, struct bytes records)
{
    struct header header = in_template->defined_in;
    header.skew_ms = in_template->domain->session->skew.ms;
    deliver(in_template, &header, records, REPEATED);
}

/* The message in progress, for a protocol without templates. */
struct fixed_delivery {
    struct in_domain *domain;
    const struct header *header;
};

/* Defines the fixed template if the domain lacks it, and delivers the records. */
static void take_fixed_records(void *owner, const struct fixed_template *fixed, struct bytes records)
{
    const struct fixed_delivery *from = owner;
    struct in_template *in_template = in_domain_template(from->domain, fixed->id);
    struct layout *layout = in_template ? NULL : fixed->layout_new();
    if (layout)
        in_template = domain_define(from->domain, fixed->id, layout, from->header);
    if (in_template)
        keep_and_deliver(in_template, from->header, records, fixed->derived ? DERIVED : RECEIVED);
    else
        report_undecoded(from->domain, fixed->id, layout ? UNDECODED_INVALID_TEMPLATE : UNDECODED_NO_MEMORY);
}

uint32_t deliver_fixed_records(struct in_domain *domain, const struct message *message)
{
    assert(domain->protocol == message->protocol && domain->protocol->decode);
    struct fixed_delivery from = {.domain = domain, .header = &message->header};
    return domain->protocol->decode(message, &domain->protocol_state,
                                    (struct record_sink){.take = take_fixed_records, .owner = &from});
}
