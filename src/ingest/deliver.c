/* Converts decodable records, counts them, and hands them to the sink. */
#include "ingest/deliver.h"

#include "ingest/context.h"
#include "ingest/ingest_state.h"
#include "ingest/report.h"
#include "ingest/saved/kept_options.h"
#include "ingest/session/domain.h"
#include "ingest/session/in_template.h"
#include "ingest/session/shared_layouts.h"
#include "weir/wire/protocol/convert.h"

#include <assert.h>

struct layout *in_template_converted(struct in_template *in_template)
{
    assert(in_template->layout);
    if (in_template->conversion)
        return in_template->conversion->to;
    const struct input_protocol *protocol = in_template->domain->protocol;
    bool boot_time_known = in_template->domain->boot_ms != 0;
    struct transform **shared = &in_template->shared_layout->conversions[boot_time_known];
    if (!*shared)
        *shared = protocol->conversion_new(in_template->layout, in_template->id, boot_time_known);
    in_template->conversion = *shared;
    in_template->wants_boot_time =
        protocol->boot_time_in_options && !boot_time_known && conversion_wants_boot_time(in_template->layout);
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
    DERIVED,  /* weir made them, or restored them from a state file */
    REPEATED, /* they were delivered before */
};

/* Converts the records, after dropping any conversion or plan that is out of date, and gives them to the
 * sink. */
static void deliver(struct in_template *in_template, const struct header *header, struct bytes records,
                    enum provenance provenance)
{
    assert(in_template->layout);
    struct in_domain *domain = in_template->domain;
    struct ingest *ingest = domain->session->ingest;
    if (domain->types_changed && layout_kind(in_template->layout) == KIND_FLOW)
        forget_plans(domain);
    if (layout_kind(in_template->layout) == KIND_OPTIONS && provenance != REPEATED &&
        in_template->types_seen != domain->type_changes)
        forget_options_plan(in_template);
    if (in_template->wants_boot_time && domain->boot_ms)
        in_template_drop_conversion(in_template);
    in_template->last_used = provenance == REPEATED ? in_template->last_used : ingest->now;
    in_template->carried_data = true;

    const struct layout *layout = in_template_converted(in_template);
    struct batch batch;
    if (layout && !in_template->conversion->same_bytes) {
        struct conversion_clock clock = {header, domain->boot_ms};
        buffer_clear(&ingest->converted);
        while (batch_take(&batch, in_template->layout, &records))
            transform_append(in_template->conversion, &batch, batch_all(&batch), &clock, &ingest->converted);
        records = buffer_bytes(&ingest->converted);
        layout = ingest->converted.failed ? NULL : layout;
    }
    if (!layout) {
        report_undecoded(domain, in_template->id, UNDECODED_NO_MEMORY);
        return;
    }
    while (batch_take(&batch, layout, &records)) {
        size_t received = provenance == RECEIVED ? batch.count : 0;
        ingest->counters.records[layout_kind(layout)] += received;
        domain->session->records[layout_kind(layout)] += received;
        if (layout_kind(layout) == KIND_OPTIONS && provenance != REPEATED)
            context_read_options(domain, &batch);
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

void deliver_derived(struct in_template *in_template, const struct header *header, struct bytes records)
{
    deliver(in_template, header, records, DERIVED);
}

void deliver_again(struct in_template *in_template, struct bytes records)
{
    deliver(in_template, &in_template->defined_in, records, REPEATED);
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
