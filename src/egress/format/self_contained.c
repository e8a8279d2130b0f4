/* Messages that can each be read alone, as those in a topic must: with the templates and options that their
 * records need. */
#include "egress/format/repeated_options.h"
#include "egress/format/writer.h"
#include "egress/queue/spool.h"

/* A set's header, and the padding of NetFlow v9. */
enum { SET_OVERHEAD = SET_HEADER_LEN + 3 };

static size_t used(const struct writer *writer)
{
    return writer->encoder->bytes.len - writer->encoder->message_start;
}

/* What the open message must grow by to have the template. */
static size_t template_cost(const struct writer *writer, const struct out_template *format)
{
    bool needless = format->carried_by == writer->collector->output->standalone_messages ||
                    writer_obstacle(writer, format, 0);
    return needless ? 0 : SET_OVERHEAD + format->wire_size;
}

static void carry(struct writer *writer, struct out_template *format)
{
    if (!template_cost(writer, format))
        return;
    writer_add_template(writer, format);
    format->carried_by = writer->collector->output->standalone_messages;
}

/* In a list, in a vendor's field that could be one, or in a flow. */
static bool may_name_any_template(const struct layout *layout)
{
    for (const struct field *field = layout->fields; field < layout->fields + layout->count; field++)
        if ((field->element == IE_templateId && !layout->scope_count) ||
            (field->type == TYPE_unknown && field->length == VARIABLE_LENGTH))
            return true;
    return layout->has_lists;
}

/* The templates that a record needs. */
struct needs {
    struct out_template *own;
    struct out_template *described; /* by an options record; or NULL */
    bool all;
};

static struct needs needs_of(const struct writer *writer, struct out_template *format, struct bytes record)
{
    int index = format->layout->scope_count ? layout_find(format->layout, IE_templateId) : -1;
    struct needs needs = {format, .all = may_name_any_template(format->layout)};
    if (index >= 0)
        needs.described =
            domain_template(writer->domain, (uint16_t)record_number(format->layout, record, index));
    return needs;
}

static size_t cost_of(const struct writer *writer, struct needs needs)
{
    size_t cost = template_cost(writer, needs.own);
    if (!needs.all || writer->carries_all)
        return cost + (needs.described ? template_cost(writer, needs.described) : 0);
    LIST_EACH (other, &writer->domain->templates, struct out_template, node)
        cost += other == needs.own ? 0 : template_cost(writer, other);
    return cost;
}

static void warn_of_gaps(const struct writer *writer, const char *what)
{
    struct output *output = writer->collector->output;
    log_limited(&output->oversize_log, output->now.mono, LOG_LEVEL_WARN, output->settings->name,
                "domain %u has more %s than each message can repeat", writer->header.domain, what);
}

static void carry_within(struct writer *writer, struct out_template *format, size_t size)
{
    size_t cost = template_cost(writer, format);
    if (cost && used(writer) + cost > size)
        warn_of_gaps(writer, "templates");
    else
        carry(writer, format);
}

/* The record's own template goes in whatever its size; the others, while the message stays within `size`. */
static void meet(struct writer *writer, struct needs needs, size_t size)
{
    carry(writer, needs.own);
    if (needs.described)
        carry_within(writer, needs.described, size);
    if (!needs.all || writer->carries_all)
        return;
    LIST_EACH (other, &writer->domain->templates, struct out_template, node)
        carry_within(writer, other, size);
    writer->carries_all = true;
}

static void put_repeat(struct writer *writer, const struct out_template *format, struct bytes record)
{
    writer_put_records(writer, format, record, 1);
    writer->encoder->info.postmark.repeats++;
}

/* Exporters that are anonymised alike would become one at the reader, and share their rates. */
static uint32_t domain_for_reader(const struct out_domain *domain)
{
    const struct origin *origin = &domain->claim.origin;
    bool ambiguous = domain->id != domain->claim.hash && origin_hides_address(origin);
    return origin->shown_address.len && !ambiguous ? origin->shown_domain : domain->shown_id;
}

/* Leaves `reserved` bytes, and at least half of the message, free. */
static void begin(struct writer *writer, size_t reserved)
{
    struct out_domain *domain = writer->domain;
    size_t size = writer->limit - size_max(reserved, writer->limit / 2);
    writer_begin_message(writer);
    writer->collector->output->standalone_messages++;
    writer->carries_all = false;
    writer->encoder->info.source = domain->claim.origin.shown_address;
    writer->encoder->info.postmark = (struct postmark){
        .domain = domain_for_reader(domain),
        .stream = (uint16_t)hash_bytes(&domain->id, sizeof domain->id,
                                       domain->output->seed + writer->collector->epoch * TAKERS_MAX +
                                           writer->collector->index),
        .standalone = true};

    struct bytes rest = recap_of(domain, writer->collector);
    bool whole = !domain->recap.overflowed;
    writer->encoder->bytes.failed |= domain->recap.entries.failed;
    for (struct recap_item item; recap_next(domain, &rest, &item);) {
        size_t length = SET_OVERHEAD + size_on_wire(item.format, item.record.len);
        bool fits = used(writer) + template_cost(writer, item.format) + length <= size;
        whole &= fits;
        if (!fits || writer_obstacle(writer, item.format, item.record.len))
            continue;
        meet(writer, needs_of(writer, item.format, item.record), size - length);
        put_repeat(writer, item.format, item.record);
    }
    if (!whole)
        warn_of_gaps(writer, "options");
}

/* An eighth of each message is kept for new records, or an exporter could make each of them cost a whole
 * message. */
size_t standalone_make_room(struct writer *writer, struct out_template *format, struct bytes record)
{
    struct output *output = writer->collector->output;
    struct needs needs = needs_of(writer, format, record);
    size_t length = size_on_wire(format, record.len), needed = SET_OVERHEAD + length;
    size_t least = SET_OVERHEAD + format->wire_size + needed;
    if (writer->overhead + least > writer->limit)
        return 0;
    if (writer->encoder->open && used(writer) + cost_of(writer, needs) + needed <= writer->capacity) {
        meet(writer, needs, writer->capacity);
    } else {
        begin(writer, least);
        meet(writer, needs, writer->limit - size_max(needed, writer->limit / 8));
        writer->capacity = size_min(size_max(writer->size, used(writer) + size_max(needed, used(writer) / 7)),
                                    writer->limit);
        if (writer->capacity > writer->size)
            log_limited(
                &output->oversize_log, output->now.mono, LOG_LEVEL_WARN, output->settings->name,
                "domain %u: a message needs %zu bytes for a record with its templates and options (max_message)",
                writer->header.domain, writer->capacity);
    }
    writer->has_data = true;
    return size_max(encoder_room(writer->encoder, format->id, writer->capacity), length);
}

/* Where flows come, they bring the repeated options along. */
void standalone_refresh(struct writer *writer)
{
    struct out_domain *domain = writer->domain;
    const struct spool *spool = domain->output->spool;
    bool has_flows = false, has_queued = spool && spool_is_in_use(spool);
    LIST_EACH (format, &domain->templates, struct out_template, node) {
        has_flows |= layout_kind(format->layout) == KIND_FLOW;
        has_queued |= format->queued > 0;
    }
    LIST_EACH (cached, &domain->cached, struct cached_options, node) {
        struct out_template *format = cached->format;
        struct bytes record = {cached->record, cached->len};
        if (format->in_flight || template_is_spent(format) ||
            (format->state != TEMPLATE_IN_USE && !has_queued) ||
            writer_obstacle(writer, format, record.len) || (format->repeated && (has_flows || cached->own)))
            continue;
        if (format->repeated && !writer->encoder->open)
            standalone_make_room(writer, format, record);
        if (format->repeated || !standalone_make_room(writer, format, record))
            continue;
        put_repeat(writer, format, record);
        writer->collector->counters.resent[KIND_OPTIONS] += !cached->own;
    }
}
