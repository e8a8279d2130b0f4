/* Turns queued runs into the messages of one collector's session: headers, sequence numbers, and the
 * templates and options that must come first. */
#include "weir/egress/state.h"

#include "weir/wire/template_record.h"

/* NetFlow v9 counts packets, of which a gap must show at least one. */
enum { RECORDS_PER_PACKET = 30 };

/* Writes the messages of one domain. */
struct writer {
    struct collector *collector;
    struct encoder *encoder;
    struct out_domain *domain;
    struct domain_session *session;
    struct header header;
    size_t size, limit, overhead;
    bool has_data; /* the open message does */
    bool expendable;
    size_t open_flight; /* the offset of its first flight */
};

/* RFC 7011 8.2 orders templates, data and withdrawals by Export Time, so that waits for a clock that was set
 * back. After a large step it was the old time that was wrong, and keeping to it would be worse. */
static uint64_t export_seconds(struct collector *collector)
{
    enum { STEP_WAITED_OUT = 600 };
    uint64_t now = (uint64_t)collector->output->now.wall_ms / 1000;
    if (now > collector->export_seconds || now + STEP_WAITED_OUT < collector->export_seconds)
        collector->export_seconds = now;
    return collector->export_seconds;
}

static struct writer writer_for(struct collector *collector, struct out_domain *domain)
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
        .limit = link->message_limit,
        .overhead = encoder_overhead(netflow9),
        .header = {.version = netflow9 ? VERSION_NETFLOW9 : VERSION_IPFIX,
                   .domain = domain->shown_id,
                   .uptime = netflow9_uptime(seconds),
                   .export_ms = seconds * 1000},
        .open_flight = collector->flights.len,
    };
}

static bool is_netflow9(const struct writer *writer)
{
    return writer->header.version == VERSION_NETFLOW9;
}

static void end_message(struct writer *writer)
{
    struct buffer *flights = &writer->collector->flights;
    writer->encoder->info.has_data = writer->has_data;
    encoder_end(writer->encoder);
    /* Records of a message that found no memory must never look acknowledged. */
    uint64_t end = encoder_failed(writer->encoder) ? UINT64_MAX
                                                   : writer->collector->written + writer->encoder->bytes.len;
    for (; writer->open_flight < flights->len; writer->open_flight += sizeof(struct flight))
        ((struct flight *)(flights->data + writer->open_flight))->end = end;
    writer->has_data = false;
}

/* Only flows may be given up on, so on such a link they share a message with nothing else. */
static void set_expendable(struct writer *writer, bool expendable)
{
    if (!writer->collector->settings.link->partly_reliable || writer->expendable == expendable)
        return;
    end_message(writer);
    writer->expendable = expendable;
}

/* Returns the room for the set, in a new message if `needed` does not fit the open one. What fits no
 * message of the usual size goes alone in a larger one. */
static size_t make_room(struct writer *writer, uint16_t set_id, size_t needed)
{
    size_t room = encoder_room(writer->encoder, set_id, writer->size);
    if (room >= needed)
        return room;
    struct output *output = writer->collector->output;
    end_message(writer);
    writer->header.sequence = writer->session->sequence;
    writer->session->sequence += is_netflow9(writer);
    encoder_begin(writer->encoder, &writer->header);
    writer->encoder->info = (struct message_info){
        .lane = writer->domain->lane, .expendable = writer->expendable, .source = writer->domain->source};
    if (needed + writer->overhead > writer->size)
        log_limited(
            &output->oversize_log, output->now.mono, LOG_LEVEL_WARN, output->settings->name,
            "a %s of %zu bytes and its %zu of headers do not fit a message of %zu (%s), and go alone in a larger one",
            set_id < FIRST_TEMPLATE_ID ? "template" : "record", needed, writer->overhead, writer->size,
            writer->size == output->settings->max_message ? "max_message" : "what one packet carries");
    return size_max(writer->size - writer->overhead, needed);
}

static size_t size_on_wire(const struct out_template *format, size_t record_size)
{
    return format->netflow9.recipe ? format->netflow9.recipe->to->min_length : record_size;
}

static struct bytes as_netflow9(struct writer *writer, const struct out_template *format,
                                struct bytes records)
{
    struct output *output = writer->collector->output;
    struct batch batch;
    buffer_clear(&output->scratch);
    while (batch_take(&batch, format->layout, &records))
        recipe_append(format->netflow9.recipe, &batch, batch_all(&batch), &writer->header, &output->scratch);
    writer->encoder->bytes.failed |= output->scratch.failed;
    return buffer_bytes(&output->scratch);
}

static void put_records(struct writer *writer, const struct out_template *format, struct bytes records,
                        size_t count)
{
    if (is_netflow9(writer))
        records = as_netflow9(writer, format, records);
    else
        writer->session->sequence += (uint32_t)count;
    uint8_t *to = encoder_extend(writer->encoder, format->id, records.len);
    if (to)
        memcpy(to, records.data, records.len);
    writer->encoder->record_count += count;

    /* nfcapd reads only the first record in a set of options, or of options templates. */
    if (layout_kind(format->layout) == KIND_OPTIONS)
        encoder_end_set(writer->encoder);
}

/* 0 if the template, and a record of this size, can go; else 1 + the reason for dropping it. */
static uint8_t obstacle(const struct writer *writer, const struct out_template *format, size_t record_size)
{
    if (is_netflow9(writer) && !format->netflow9.recipe)
        return 1 + DROP_NO_FIELDS;
    return size_max(size_on_wire(format, record_size), format->wire_size) + writer->overhead > writer->limit
               ? 1 + DROP_TOO_LARGE
               : 0;
}

static void put_template(struct writer *writer, const struct out_template *format)
{
    struct output *output = writer->collector->output;
    if (obstacle(writer, format, 0))
        return;
    set_expendable(writer, false);
    make_room(writer, template_set_id(format->layout), format->wire_size);
    uint8_t *to = encoder_extend(writer->encoder, template_set_id(format->layout), format->wire_size);
    if (to && is_netflow9(writer))
        netflow9_template_write(to, format->id, format->netflow9.recipe->to);
    else if (to)
        template_record_write(to, format->id, format->layout);
    writer->encoder->record_count++;
    encoder_end_set(writer->encoder);
    if (format->netflow9.removed && format->serial > writer->session->announced_serial)
        log_limited(&output->format_log, output->now.mono, LOG_LEVEL_INFO, output->settings->name,
                    "domain %u, template %u: removed %zu fields that NetFlow v9 cannot carry (format)",
                    writer->header.domain, format->id, format->netflow9.removed);
}

static void put_templates_after(struct writer *writer, uint64_t serial)
{
    struct out_domain *domain = writer->domain;
    for (struct out_template *format = domain_templates_after(domain, serial); format;
         format = LIST_NEXT_ITEM(&domain->templates, format, struct out_template, node))
        put_template(writer, format);
    writer->session->announced_serial = domain->last_serial;
}

/* Those that the session lacks or, with `all`, every one. */
static void put_templates(struct writer *writer, bool all)
{
    uint64_t announced = writer->session->announced_serial;
    /* RFC 7011 8.4: with a copy ahead, one lost datagram does not cost all data until the next refresh. */
    if (!writer->collector->settings.reliable && announced != writer->domain->last_serial) {
        put_templates_after(writer, announced);
        end_message(writer);
    }
    put_templates_after(writer, all ? 0 : announced);
    if (all)
        writer->session->messages = 0;
}

static bool put_alone(struct writer *writer, const struct out_template *format, struct bytes record)
{
    if (obstacle(writer, format, record.len))
        return false;
    set_expendable(writer, false);
    make_room(writer, format->id, size_on_wire(format, record.len));
    put_records(writer, format, record, 1);
    return true;
}

static void put_cached(struct writer *writer, struct cached_options *cached)
{
    list_remove(&cached->missed_node);
    if (put_alone(writer, cached->format, (struct bytes){cached->record, cached->len}))
        writer->collector->counters.resent[KIND_OPTIONS] += !cached->own;
}

/* A cached record must not undo a newer one that is still in flight. Nor may it outlive its template's use: a
 * reload may have withdrawn what it shows from this output. */
static void put_cached_options(struct writer *writer, bool all)
{
    LIST_EACH (cached, &writer->domain->cached, struct cached_options, node) {
        if (template_is_spent(cached->format))
            cached_free(cached);
        else if ((all || cached->format->essential) && !cached->format->in_flight)
            put_cached(writer, cached);
    }
}

/* Each goes where its run stood in the queue. */
static void put_missed_options(struct writer *writer, const struct run *before)
{
    LIST_EACH (cached, &writer->domain->missed, struct cached_options, missed_node) {
        if (cached->serial > before->serial)
            break;
        put_cached(writer, cached);
    }
}

void compose_announcements(struct collector *collector, mono_ms due_by, size_t budget)
{
    struct output *output = collector->output;
    LIST_EACH (domain, &collector->refresh_order, struct out_domain, refresh_node) {
        if (domain->refresh_due > due_by || collector->encoder.bytes.len >= budget)
            break;
        struct writer writer = writer_for(collector, domain);
        put_templates(&writer, collector_gets_refreshes(collector));
        put_cached_options(&writer, true);
        end_message(&writer);
        domain->refresh_due = collector_gets_refreshes(collector)
                                  ? output->now.mono + output->settings->refresh_interval
                                  : MONO_NEVER;
        list_append(&collector->refresh_order, &domain->refresh_node);
    }
}

/* A refresh by count can come many times a second, so it leaves out the options that can wait. */
static size_t make_room_for_data(struct writer *writer, const struct out_template *format, size_t needed)
{
    const struct collector *collector = writer->collector;
    bool flows = layout_kind(format->layout) == KIND_FLOW;
    set_expendable(writer, flows);
    size_t room = encoder_room(writer->encoder, format->id, writer->size);
    if (room >= needed && writer->has_data)
        return room;
    if (collector_gets_refreshes(collector) &&
        writer->session->messages >= collector->output->settings->refresh_messages) {
        end_message(writer);
        put_templates(writer, true);
        put_cached_options(writer, false);
        set_expendable(writer, flows);
    }
    room = make_room(writer, format->id, needed);
    writer->has_data = true;
    writer->session->messages++;
    return room;
}

/* How much of `records`, whose first has `first` bytes, fits in `room`. */
static struct flight cut(const struct out_template *format, struct bytes records, size_t first, size_t room)
{
    const struct layout *layout = format->layout;
    size_t size = first, count = 1, used = size_on_wire(format, first);
    if (layout_kind(layout) == KIND_FLOW && layout_is_fixed(layout)) {
        count = size_min(records.len / first, room / used);
        size = count * first;
    } else if (layout_kind(layout) == KIND_FLOW) {
        for (size_t next; (next = record_length(layout, bytes_skip(records, size))) &&
                          (used += size_on_wire(format, next)) <= room;
             count++)
            size += next;
    }
    return (struct flight){.size = (uint32_t)size, .count = (uint32_t)count};
}

static void put_run(struct writer *writer, struct run *run)
{
    struct out_template *format = run->format;
    bool options = layout_kind(format->layout) == KIND_OPTIONS;
    put_missed_options(writer, run);
    if (run->taken_before)
        writer->collector->counters.resent[layout_kind(format->layout)] += run->count;
    for (struct bytes records = run_records(run); records.len;) {
        size_t first = record_length(format->layout, records);
        struct flight flight = {
            .size = (uint32_t)first, .count = 1, .unsent = obstacle(writer, format, first)};
        if (!flight.unsent) {
            flight =
                cut(format, records, first, make_room_for_data(writer, format, size_on_wire(format, first)));
            put_records(writer, format, (struct bytes){records.data, flight.size}, flight.count);
        }
        if (options && run->taken_before)
            cache_note_resend(format, (struct bytes){records.data, flight.size}, run->serial);
        format->in_flight += options;
        flight.run = run;
        buffer_put(&writer->collector->flights, &flight, sizeof flight);
        records = bytes_skip(records, flight.size);
    }
}

/* Brings the collector up to date on the domain's templates and losses. */
static struct writer catch_up(struct collector *collector, struct out_domain *domain)
{
    uint8_t record[LOSS_RECORD_LEN];
    const struct out_template *losses =
        list_linked(&domain->loss_node) ? losses_describe(domain, record) : NULL;
    struct writer writer = writer_for(collector, domain);
    if (writer.session->announced_serial != domain->last_serial)
        put_templates(&writer, false);
    if (domain->unreported_drops) {
        end_message(&writer);
        writer.session->sequence += is_netflow9(&writer)
                                        ? (domain->unreported_drops - 1) / RECORDS_PER_PACKET + 1
                                        : domain->unreported_drops;
        domain->unreported_drops = 0;
        collector->output->changes++;
    }
    if (losses)
        put_alone(&writer, losses, (struct bytes){record, sizeof record});
    return writer;
}

void compose_losses(struct out_domain *domain)
{
    struct writer writer = catch_up(domain->collector, domain);
    end_message(&writer);
}

static void put_domain(struct collector *collector, struct out_domain *domain)
{
    struct writer writer = catch_up(collector, domain);
    for (struct run *run = domain->first_run; run; run = run->next)
        put_run(&writer, run);
    end_message(&writer);
    domain->first_run = NULL;
}

/* A message holds one domain, so the runs are sorted by domain first; within one they keep their order. */
void compose_data(struct collector *collector, size_t budget)
{
    struct queue *queue = &collector->output->queue;
    struct out_domain *first = NULL, **last = &first;
    for (size_t taken = 0; taken < budget && queue_may_send(queue, collector->index);) {
        struct run *run = queue_take(queue, collector->index);
        struct out_domain *domain = run->format->domain;
        if (domain->first_run) {
            domain->last_run->next = run;
        } else {
            domain->first_run = run;
            domain->next_in_batch = NULL;
            *last = domain;
            last = &domain->next_in_batch;
        }
        domain->last_run = run;
        run->next = NULL;
        taken += run_records(run).len;
    }
    for (struct out_domain *domain = first; domain; domain = domain->next_in_batch)
        put_domain(collector, domain);
}

void compose_withdrawal(struct collector *collector, const struct out_template *format)
{
    if (!collector_is_up(collector))
        return;
    struct writer writer = writer_for(collector, format->domain);
    if (format->serial > writer.session->announced_serial || obstacle(&writer, format, 0))
        return;
    make_room(&writer, template_set_id(format->layout), 4);
    uint8_t *to = encoder_extend(writer.encoder, template_set_id(format->layout), 4);
    if (to)
        store_u32(to, (uint32_t)format->id << 16);
    end_message(&writer);
}

/* A template is harmless to a collector that is there, and draws an ICMP error from one that is not. */
void compose_probe(struct collector *collector)
{
    LIST_EACH (domain, &collector->output->domain_list, struct out_domain, node) {
        if (list_empty(&domain->templates))
            continue;
        struct writer writer = writer_for(collector, domain);
        put_template(&writer, LIST_FIRST_ITEM(&domain->templates, struct out_template, node));
        end_message(&writer);
        return;
    }
}
