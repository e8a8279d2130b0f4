/* Begins and ends the messages of a domain, adds sets to them, and tracks the records in flight. */
#include "egress/format/writer.h"

#include "egress/collector/sender.h"
#include "egress/format/format.h"
#include "egress/ids/domains.h"
#include "egress/ids/options_cache.h"
#include "egress/ids/templates.h"
#include "egress/output_state.h"
#include "weir/wire/protocol/template_record.h"

#include <assert.h>

/* RFC 7011 8.2 orders templates, data and withdrawals by Export Time. If the clock is set back, Export Time
 * therefore stands still until the clock has caught up. After a large step it follows the clock at once,
 * because then the old time was the wrong one. */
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
    assert(link && !collector->encoder.open);
    const struct profile *profile = &profiles[collector->output->settings->profile];
    size_t wanted = collector->output->settings->max_message;
    if (!wanted && profile->message_bytes)
        wanted = size_min(link->message_size, profile->message_bytes);
    struct domain_session *session = &domain->sessions[collector->index];
    /* A UDP collector cannot see that the link was reopened, so its sequence numbers continue. */
    if (session->epoch != collector->epoch)
        *session = (struct domain_session){.epoch = collector->epoch,
                                           .sequence = collector->settings.reliable ? 0 : session->sequence,
                                           .event_sequence = session->event_sequence};
    return (struct writer){
        .format = collector->output->format,
        .collector = collector,
        .encoder = &collector->encoder,
        .domain = domain,
        .session = session,
        .header = {.domain = domain->shown_id, .export_ms = export_seconds(collector) * 1000},
        .size = size_min(wanted ? wanted : link->message_size, link->message_limit),
        .limit = size_min(link->message_limit, MESSAGE_MAX),
        .profile = profile,
        .open_in_flight = collector->in_flight.len,
    };
}

void writer_end_message(struct writer *writer)
{
    struct buffer *in_flight = &writer->collector->in_flight;
    writer->encoder->info.has_data = writer->has_data;
    encoder_end(writer->encoder);
    /* If there was no memory for the message, its records must never count as acknowledged. */
    uint64_t end = encoder_failed(writer->encoder) ? UINT64_MAX
                                                   : writer->collector->written + writer->encoder->bytes.len;
    for (; writer->open_in_flight < in_flight->len;
         writer->open_in_flight += sizeof(struct in_flight_records))
        ((struct in_flight_records *)(in_flight->data + writer->open_in_flight))->end = end;
    writer->has_data = false;
    writer->rate = 0;
}

static void track(struct writer *writer, struct bytes records, struct in_flight_records in_flight)
{
    struct run *run = in_flight.run;
    if (layout_kind(run->out_template->layout) == KIND_OPTIONS) {
        assert(in_flight.count == 1);
        if (run->taken_before)
            cache_note_resend(run->out_template, records, run->serial);
        run->out_template->in_flight++;
    }
    in_flight.size = (uint32_t)records.len;
    buffer_put(&writer->collector->in_flight, &in_flight, sizeof in_flight);
}

void writer_track(struct writer *writer, struct run *run, struct bytes records, size_t count)
{
    track(writer, records, (struct in_flight_records){.run = run, .count = (uint32_t)count});
}

void writer_track_unsent(struct writer *writer, struct run *run, struct bytes record, enum drop reason)
{
    track(writer, record,
          (struct in_flight_records){.run = run, .count = 1, .unsent = true, .drop_reason = (uint8_t)reason});
}

void writer_put_cached(struct writer *writer, struct cached_options *cached)
{
    list_remove(&cached->missed_node);
    if (writer->format->put_options(writer, cached->out_template, cached_record(cached)))
        writer->collector->counters.resent[KIND_OPTIONS] += !cached->own;
}

bool writer_can_send(const struct writer *writer, const struct out_template *out_template, size_t record_size)
{
    enum { RATE_SETS_MAX = 12 + 16 }; /* what message_rate_begin puts before the flows */
    const struct template_encoding *encoding = &out_template->encoding;
    size_t data = size_on_wire(out_template, record_size) + (encoding->rate_field < 0 ? 0 : RATE_SETS_MAX);
    return !encoding->no_fields &&
           size_max(data, encoding->wire_size) + encoding->format->sets.overhead <= writer->limit;
}

void writer_begin_message(struct writer *writer)
{
    writer_end_message(writer);
    writer->format->sets.write_header(writer);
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

void writer_set_format(struct writer *writer, const struct out_template *out_template)
{
    if (writer->format == out_template->encoding.format)
        return;
    writer_end_message(writer);
    writer->format = out_template->encoding.format;
}

size_t writer_records_left(const struct writer *writer)
{
    size_t most = writer->profile->message_records;
    return most ? most - size_min(most, writer->encoder->record_count) : SIZE_MAX;
}

size_t writer_room(const struct writer *writer, uint16_t set_id)
{
    bool is_full = !writer_records_left(writer) ||
                   (writer->profile->traits & PROFILE_ONE_SET && writer->encoder->set_id != set_id);
    return is_full ? 0 : encoder_room(writer->encoder, set_id, writer->size);
}

size_t writer_make_room(struct writer *writer, uint16_t set_id, size_t needed)
{
    size_t room = writer_room(writer, set_id);
    if (room >= needed)
        return room;
    struct output *output = writer->collector->output;
    size_t overhead = writer->format->sets.overhead;
    writer_begin_message(writer);
    if (needed + overhead > writer->size)
        log_limited(
            &output->oversize_log, output->now.mono, LOG_LEVEL_WARN, output->settings->name,
            "a %s of %zu bytes and its %zu of headers do not fit a message of %zu (%s), and go alone in a larger one",
            set_id < FIRST_TEMPLATE_ID ? "template" : "record", needed, overhead, writer->size,
            writer->size == output->settings->max_message ? "max_message" : "what one packet carries");
    return size_max(writer->size - overhead, needed);
}

void writer_add_records(struct writer *writer, const struct out_template *out_template, struct bytes records,
                        size_t count)
{
    assert(!out_template->encoding.no_fields);
    records = writer->format->sets.encode_records(writer, out_template, records, count);
    uint8_t *to = encoder_extend(writer->encoder, out_template->id, records.len);
    if (to)
        memcpy(to, records.data, records.len);
    writer->encoder->record_count += count;

    /* nfcapd reads only the first record in a set of options or of options templates, so each gets its own
     * set. */
    if (layout_kind(out_template->layout) == KIND_OPTIONS)
        encoder_end_set(writer->encoder);
    /* An exporter's rate that was queued under another profile replaces the message's own. */
    if (layout_kind(out_template->layout) == KIND_OPTIONS && out_template->layout->states_rate)
        writer->rate = 0;
}

void writer_add_template(struct writer *writer, const struct out_template *out_template)
{
    const struct template_encoding *encoding = &out_template->encoding;
    assert(!encoding->no_fields);
    uint8_t *to = encoder_extend(writer->encoder, template_set_id(out_template->layout), encoding->wire_size);
    if (to)
        writer->format->sets.write_template(to, out_template);
    writer->encoder->record_count++;
    encoder_end_set(writer->encoder);

    struct output *output = writer->collector->output;
    bool first_time = out_template->serial > writer->session->announced_serial && !out_template->last_message;
    if (encoding->removed_fields && first_time)
        log_limited(&output->format_log, output->now.mono, LOG_LEVEL_INFO, output->settings->name,
                    "domain %u, template %u: removed %zu fields that %s cannot carry (format)",
                    writer->header.domain, out_template->id, encoding->removed_fields, writer->format->title);
}
