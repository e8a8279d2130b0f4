/* Works out which templates and options each self-contained message needs, and fits them in beside its
 * records. */
#include "egress/format/self_contained.h"

#include "egress/format/format.h"
#include "egress/format/repeated_options.h"
#include "egress/format/writer.h"
#include "egress/ids/domains.h"
#include "egress/ids/options_cache.h"
#include "egress/ids/templates.h"
#include "egress/output_state.h"
#include "egress/queue/spool.h"

/* A set takes this much for its header and, in NetFlow v9, its padding. */
enum { SET_OVERHEAD = SET_HEADER_LEN + 3 };

static size_t message_length(const struct writer *writer)
{
    return writer->encoder->bytes.len - writer->encoder->message_start;
}

/* Returns the bytes that the template would add to the open message. That is 0 if the message has it already,
 * or if it cannot be sent. */
static size_t template_cost(const struct writer *writer, const struct out_template *out_template)
{
    bool skipped = out_template->last_message == writer->collector->output->self_contained_messages ||
                   !writer_can_send(writer, out_template, 0);
    return skipped ? 0 : SET_OVERHEAD + out_template->encoding.wire_size;
}

static void add_template(struct writer *writer, struct out_template *out_template)
{
    if (!template_cost(writer, out_template))
        return;
    writer_add_template(writer, out_template);
    out_template->last_message = writer->collector->output->self_contained_messages;
}

/* Returns whether a record may refer to templates that only reading it would reveal. The ID could be in a
 * list, in a vendor's field that may be a list, or in a flow's templateId. */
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
    struct out_template *described; /* the template that an options record describes, or NULL */
    bool all;
};

static struct needs needs_of(const struct writer *writer, struct out_template *out_template,
                             struct bytes record)
{
    int index = out_template->layout->scope_count ? layout_find(out_template->layout, IE_templateId) : -1;
    struct needs needs = {out_template, .all = may_name_any_template(out_template->layout)};
    if (index >= 0)
        needs.described =
            domain_template(writer->domain, (uint16_t)record_number(out_template->layout, record, index));
    return needs;
}

/* Returns the bytes that add_needed_templates would add to the open message. */
static size_t cost_of(const struct writer *writer, struct needs needs)
{
    size_t cost = template_cost(writer, needs.own);
    if (!needs.all || writer->has_all_templates)
        return cost + (needs.described ? template_cost(writer, needs.described) : 0);
    LIST_EACH (other, &writer->domain->templates, struct out_template, node)
        cost += other == needs.own ? 0 : template_cost(writer, other);
    return cost;
}

static void warn_of_omitted(const struct writer *writer, const char *what)
{
    struct output *output = writer->collector->output;
    log_limited(&output->oversize_log, output->now.mono, LOG_LEVEL_WARN, output->settings->name,
                "domain %u has more %s than each message can repeat", writer->header.domain, what);
}

static void add_template_within(struct writer *writer, struct out_template *out_template, size_t size)
{
    size_t cost = template_cost(writer, out_template);
    if (cost && message_length(writer) + cost > size)
        warn_of_omitted(writer, "templates");
    else
        add_template(writer, out_template);
}

/* Adds the record's own template, whatever its size. The others are added while the message stays within
 * `size`. */
static void add_needed_templates(struct writer *writer, struct needs needs, size_t size)
{
    add_template(writer, needs.own);
    if (needs.described)
        add_template_within(writer, needs.described, size);
    if (!needs.all || writer->has_all_templates)
        return;
    LIST_EACH (other, &writer->domain->templates, struct out_template, node)
        add_template_within(writer, other, size);
    writer->has_all_templates = true;
}

/* Adds an options record that was sent before. The message counts these, so that a reader can tell them from
 * new ones. */
static void put_repeat(struct writer *writer, const struct out_template *out_template, struct bytes record)
{
    writer_add_records(writer, out_template, record, 1);
    writer->encoder->info.meta.repeats++;
}

/* Returns the domain ID for the message's metadata, which is normally the exporter's own. Exporters that are
 * anonymized to the same address, or share a link-local one, get their outgoing IDs instead. The reader would
 * otherwise merge them, and mix up their sampling rates. */
static uint32_t domain_for_reader(const struct out_domain *domain)
{
    const struct origin *origin = &domain->request.origin;
    bool ambiguous =
        domain->id != domain->request.hash && (origin_hides_address(origin) || origin->address.zone);
    return origin->shown_address.len && !ambiguous ? origin->shown_domain : domain->shown_id;
}

/* Begins a message with the domain's repeated options. It leaves `reserved` bytes free, and at least half of
 * the link's limit. */
static void begin_message(struct writer *writer, size_t reserved)
{
    struct out_domain *domain = writer->domain;
    size_t size = writer->limit - size_max(reserved, writer->limit / 2);
    writer_begin_message(writer);
    writer->collector->output->self_contained_messages++;
    writer->has_all_templates = false;
    writer->encoder->info.source = domain->request.origin.shown_address;
    writer->encoder->info.meta = (struct message_meta){
        .domain = domain_for_reader(domain),
        .stream = (uint16_t)hash_bytes(&domain->id, sizeof domain->id,
                                       domain->output->seed + writer->collector->epoch * QUEUE_READERS_MAX +
                                           writer->collector->index),
        .self_contained = true};

    struct bytes rest = repeated_options_of(domain, writer->collector);
    bool complete = !domain->repeated_options.overflowed;
    writer->encoder->bytes.failed |= domain->repeated_options.entries.failed;
    for (struct repeated_option item; repeated_options_next(domain, &rest, &item);) {
        size_t length = SET_OVERHEAD + size_on_wire(item.out_template, item.record.len);
        bool fits = message_length(writer) + template_cost(writer, item.out_template) + length <= size;
        complete &= fits;
        if (!fits || !writer_can_send(writer, item.out_template, item.record.len))
            continue;
        add_needed_templates(writer, needs_of(writer, item.out_template, item.record), size - length);
        put_repeat(writer, item.out_template, item.record);
    }
    if (!complete)
        warn_of_omitted(writer, "options");
}

/* An eighth of each message is kept for new records. Otherwise an exporter with many templates could make
 * each record cost a whole message. */
size_t self_contained_make_room(struct writer *writer, struct out_template *out_template, struct bytes record)
{
    struct output *output = writer->collector->output;
    struct needs needs = needs_of(writer, out_template, record);
    size_t length = size_on_wire(out_template, record.len), needed = SET_OVERHEAD + length;
    size_t least = SET_OVERHEAD + out_template->encoding.wire_size + needed;
    if (writer->format->sets.overhead + least > writer->limit)
        return 0;
    if (writer->encoder->open &&
        message_length(writer) + cost_of(writer, needs) + needed <= writer->capacity) {
        add_needed_templates(writer, needs, writer->capacity);
    } else {
        begin_message(writer, least);
        add_needed_templates(writer, needs, writer->limit - size_max(needed, writer->limit / 8));
        writer->capacity = size_min(
            size_max(writer->size, message_length(writer) + size_max(needed, message_length(writer) / 7)),
            writer->limit);
        if (writer->capacity > writer->size)
            log_limited(
                &output->oversize_log, output->now.mono, LOG_LEVEL_WARN, output->settings->name,
                "domain %u: a message needs %zu bytes for a record with its templates and options (max_message)",
                writer->header.domain, writer->capacity);
    }
    writer->has_data = true;
    return size_max(encoder_room(writer->encoder, out_template->id, writer->capacity), length);
}

/* A domain with flows needs no refresh of its repeated options, since each message with flows has them. */
void self_contained_refresh(struct writer *writer)
{
    struct out_domain *domain = writer->domain;
    const struct spool *spool = domain->output->spool;
    bool has_flows = false, has_queued = spool && spool_is_in_use(spool);
    LIST_EACH (out_template, &domain->templates, struct out_template, node) {
        has_flows |= layout_kind(out_template->layout) == KIND_FLOW;
        has_queued |= out_template->queued > 0;
    }
    LIST_EACH (cached, &domain->cached, struct cached_options, node) {
        struct out_template *out_template = cached->out_template;
        struct bytes record = cached_record(cached);
        if (out_template->in_flight || template_is_obsolete(out_template) ||
            (out_template->state != TEMPLATE_IN_USE && !has_queued) ||
            !writer_can_send(writer, out_template, record.len) ||
            (out_template->repeated && (has_flows || cached->own)))
            continue;
        /* Beginning a message is enough to send a repeated record. */
        if (out_template->repeated && !writer->encoder->open)
            self_contained_make_room(writer, out_template, record);
        if (out_template->repeated || !self_contained_make_room(writer, out_template, record))
            continue;
        put_repeat(writer, out_template, record);
        writer->collector->counters.resent[KIND_OPTIONS] += !cached->own;
    }
}
