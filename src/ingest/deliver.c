/* Converts decodable records and hands them to the sink. */
#include "ingest/state.h"

/* NetFlow v5 has no templates; these stand in for them. */
enum { NETFLOW5_FLOWS = 256, NETFLOW5_SAMPLED_FLOWS = 257, NETFLOW5_RATE = 258 };

struct layout *in_template_converted(struct in_template *in_template)
{
    const struct in_domain *domain = in_template->domain;
    if (in_template->conversion)
        return in_template->conversion->to;
    bool netflow5 = domain->key.version == VERSION_NETFLOW5 && in_template->id != NETFLOW5_RATE;
    bool variant = netflow5 ? in_template->id == NETFLOW5_SAMPLED_FLOWS : domain->boot_ms != 0;
    struct transform **shared = &in_template->shared_layout->conversions[variant];
    if (!*shared)
        *shared = netflow5 ? netflow5_conversion_new(in_template->layout, variant)
                           : conversion_new(in_template->layout, domain->key.version, variant);
    in_template->conversion = *shared;
    in_template->wants_boot_time = domain->key.version == VERSION_IPFIX && !domain->boot_ms &&
                                   conversion_wants_boot_time(in_template->layout);
    return in_template->conversion ? in_template->conversion->to : NULL;
}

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

/* Plans depend on types, so they are made again when flows follow a type record. */
static void forget_plans(struct in_domain *domain)
{
    domain->types_changed = false;
    LIST_EACH (in_template, &domain->templates[KIND_FLOW], struct in_template, node)
        template_drop_conversion(in_template);
}

/* An options template is planned again only with its own next records, which take hold of the outgoing
 * template at once; left without a user, that would be withdrawn with all that it has said. */
static void forget_options_plan(struct in_template *in_template)
{
    const struct layout *layout = in_template->layout;
    in_template->types_seen = in_template->domain->type_changes;
    if (layout->has_lists && in_template->domain->types_changed)
        forget_plans(in_template->domain);
    for (size_t i = 0; i < layout->count; i++)
        if (layout->fields[i].type == TYPE_unknown)
            template_drop_conversion(in_template);
}

enum provenance { RECEIVED, DERIVED, REPEATED };

static void deliver(struct in_template *in_template, const struct header *header, struct bytes records,
                    enum provenance provenance)
{
    struct in_domain *domain = in_template->domain;
    struct ingest *ingest = domain->session->ingest;
    if (domain->types_changed && layout_kind(in_template->layout) == KIND_FLOW)
        forget_plans(domain);
    if (layout_kind(in_template->layout) == KIND_OPTIONS && provenance != REPEATED &&
        in_template->types_seen != domain->type_changes)
        forget_options_plan(in_template);
    if (in_template->wants_boot_time && domain->boot_ms)
        template_drop_conversion(in_template);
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
            learn_from_options(domain, &batch);
        ingest->sink.records(ingest->sink.owner, in_template, &batch, provenance != RECEIVED);
    }
}

static void deliver_news(struct in_template *in_template, const struct header *header, struct bytes records,
                         enum provenance provenance)
{
    domain_hand_over(in_template->domain);
    if (layout_kind(in_template->layout) == KIND_OPTIONS)
        saved_state_note_options(in_template, records);
    deliver(in_template, header, records, provenance);
}

void deliver_records(struct in_template *in_template, const struct header *header, struct bytes records)
{
    deliver_news(in_template, header, records, RECEIVED);
}

void deliver_derived(struct in_template *in_template, const struct header *header, struct bytes records)
{
    deliver(in_template, header, records, DERIVED);
}

void deliver_again(struct in_template *in_template, struct bytes records)
{
    deliver(in_template, &in_template->defined_in, records, REPEATED);
}

static void deliver_as(struct in_domain *domain, uint16_t id, const struct header *header,
                       struct bytes records)
{
    struct in_template *in_template = in_domain_template(domain, id);
    struct layout *layout = in_template           ? NULL
                            : id == NETFLOW5_RATE ? netflow5_rate_layout()
                                                  : netflow5_layout();
    if (layout)
        in_template = domain_define(domain, id, layout, header);
    if (in_template)
        deliver_news(in_template, header, records, id == NETFLOW5_RATE ? DERIVED : RECEIVED);
    else
        report_undecoded(domain, id, layout ? UNDECODED_INVALID_TEMPLATE : UNDECODED_NO_MEMORY);
}

size_t deliver_netflow5(struct in_domain *domain, const struct message *message)
{
    const struct header *header = &message->header;
    bool sampled = netflow5_interval(header->sampling);
    if (header->sampling != domain->sampling && (sampled || netflow5_interval(domain->sampling))) {
        uint8_t rate[NETFLOW5_RATE_LEN];
        netflow5_rate_write(header, rate);
        deliver_as(domain, NETFLOW5_RATE, header, (struct bytes){rate, sizeof rate});
    }
    domain->sampling = header->sampling;
    deliver_as(domain, sampled ? NETFLOW5_SAMPLED_FLOWS : NETFLOW5_FLOWS, header, message->body);
    return message->body.len / NETFLOW5_RECORD_LEN;
}
