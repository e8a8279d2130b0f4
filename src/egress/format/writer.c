#include "egress/format/writer.h"

#include "weir/wire/protocol/template_record.h"

/* RFC 7011 8.2 orders templates, data and withdrawals by Export Time, so that waits for a clock that was set
 * back. After a large step it was the old time that was wrong, and keeping to it would be worse. */
static uint64_t export_seconds(struct collector *collector)
{
    enum { LONGEST_WAIT_SECONDS = 600 };
    uint64_t now = (uint64_t)collector->output->now.wall_ms / 1000;
    if (now > collector->export_seconds || now + LONGEST_WAIT_SECONDS < collector->export_seconds)
        collector->export_seconds = now;
    return collector->export_seconds;
}

struct writer writer_for(struct collector *collector, struct out_domain *domain)
{
    const struct link *link = collector->settings.link;
    size_t wanted = collector->output->settings->max_message;
    bool netflow9 = collector->output->settings->netflow9;
    uint64_t seconds = export_seconds(collector);
    struct domain_session *session = &domain->sessions[collector->index];
    /* To a UDP collector, a reopened link is the same session. */
    if (session->epoch != collector->epoch)
        *session = (struct domain_session){.epoch = collector->epoch,
                                           .sequence = collector->settings.reliable ? 0 : session->sequence};
    return (struct writer){
        .collector = collector,
        .encoder = &collector->encoder,
        .domain = domain,
        .session = session,
        .size = size_min(wanted ? wanted : link->message_size, link->message_limit),
        .limit = size_min(link->message_limit, MESSAGE_MAX),
        .overhead = encoder_overhead(netflow9),
        .header = {.version = netflow9 ? VERSION_NETFLOW9 : VERSION_IPFIX,
                   .domain = domain->shown_id,
                   .uptime = netflow9_uptime(seconds),
                   .export_ms = seconds * 1000},
        .open_in_flight = collector->in_flight.len,
    };
}

void writer_end_message(struct writer *writer)
{
    struct buffer *in_flight = &writer->collector->in_flight;
    writer->encoder->info.has_data = writer->has_data;
    encoder_end(writer->encoder);
    /* Records of a message that found no memory must never look acknowledged. */
    uint64_t end = encoder_failed(writer->encoder) ? UINT64_MAX
                                                   : writer->collector->written + writer->encoder->bytes.len;
    for (; writer->open_in_flight < in_flight->len;
         writer->open_in_flight += sizeof(struct in_flight_records))
        ((struct in_flight_records *)(in_flight->data + writer->open_in_flight))->end = end;
    writer->has_data = false;
}

void writer_begin_message(struct writer *writer)
{
    writer_end_message(writer);
    writer->header.sequence = writer->session->sequence;
    writer->session->sequence += writer_is_netflow9(writer);
    encoder_begin(writer->encoder, &writer->header);
    writer->encoder->info = (struct message_info){.stream_key = writer->domain->stream_key,
                                                  .expendable = writer->expendable,
                                                  .source = writer->domain->source};
}

void writer_set_expendable(struct writer *writer, bool expendable)
{
    if (!writer->collector->settings.link->partly_reliable || writer->expendable == expendable)
        return;
    writer_end_message(writer);
    writer->expendable = expendable;
}

size_t writer_make_room(struct writer *writer, uint16_t set_id, size_t needed)
{
    size_t room = encoder_room(writer->encoder, set_id, writer->size);
    if (room >= needed)
        return room;
    struct output *output = writer->collector->output;
    writer_begin_message(writer);
    if (needed + writer->overhead > writer->size)
        log_limited(
            &output->oversize_log, output->now.mono, LOG_LEVEL_WARN, output->settings->name,
            "a %s of %zu bytes and its %zu of headers do not fit a message of %zu (%s), and go alone in a larger one",
            set_id < FIRST_TEMPLATE_ID ? "template" : "record", needed, writer->overhead, writer->size,
            writer->size == output->settings->max_message ? "max_message" : "what one packet carries");
    return size_max(writer->size - writer->overhead, needed);
}

static struct bytes as_netflow9(struct writer *writer, const struct out_template *out_template,
                                struct bytes records)
{
    struct output *output = writer->collector->output;
    struct batch batch;
    buffer_clear(&output->scratch);
    while (batch_take(&batch, out_template->layout, &records))
        transform_append(out_template->netflow9.transform, &batch, batch_all(&batch), &writer->header,
                         &output->scratch);
    writer->encoder->bytes.failed |= output->scratch.failed;
    return buffer_bytes(&output->scratch);
}

void writer_put_records(struct writer *writer, const struct out_template *out_template, struct bytes records,
                        size_t count)
{
    if (writer_is_netflow9(writer))
        records = as_netflow9(writer, out_template, records);
    else
        writer->session->sequence += (uint32_t)count;
    uint8_t *to = encoder_extend(writer->encoder, out_template->id, records.len);
    if (to)
        memcpy(to, records.data, records.len);
    writer->encoder->record_count += count;

    /* nfcapd reads only the first record in a set of options, or of options templates. */
    if (layout_kind(out_template->layout) == KIND_OPTIONS)
        encoder_end_set(writer->encoder);
}

uint8_t writer_obstacle(const struct writer *writer, const struct out_template *out_template,
                        size_t record_size)
{
    if (writer_is_netflow9(writer) && !out_template->netflow9.transform)
        return 1 + DROP_NO_FIELDS;
    return size_max(size_on_wire(out_template, record_size), out_template->wire_size) + writer->overhead >
                   writer->limit
               ? 1 + DROP_TOO_LARGE
               : 0;
}

void writer_add_template(struct writer *writer, const struct out_template *out_template)
{
    uint8_t *to =
        encoder_extend(writer->encoder, template_set_id(out_template->layout), out_template->wire_size);
    if (to && writer_is_netflow9(writer))
        netflow9_template_write(to, out_template->id, out_template->netflow9.transform->to);
    else if (to)
        template_record_write(to, out_template->id, out_template->layout);
    writer->encoder->record_count++;
    encoder_end_set(writer->encoder);
    struct output *output = writer->collector->output;
    if (out_template->netflow9.removed && out_template->serial > writer->session->announced_serial &&
        !out_template->last_message)
        log_limited(&output->format_log, output->now.mono, LOG_LEVEL_INFO, output->settings->name,
                    "domain %u, template %u: removed %zu fields that NetFlow v9 cannot carry (format)",
                    writer->header.domain, out_template->id, out_template->netflow9.removed);
}

void writer_put_template(struct writer *writer, const struct out_template *out_template)
{
    if (writer_obstacle(writer, out_template, 0))
        return;
    writer_set_expendable(writer, false);
    writer_make_room(writer, template_set_id(out_template->layout), out_template->wire_size);
    writer_add_template(writer, out_template);
}
