/* Turns queued runs into the messages of one collector's session: headers, sequence numbers, and the
 * templates and options that must come first. */
#include "weir/egress/state.h"

#include "weir/wire/template_record.h"

enum { OVERHEAD = IPFIX_HEADER_LEN + SET_HEADER_LEN };

/* Writes the messages of one domain. */
struct writer {
    struct collector *collector;
    struct encoder *encoder;
    struct out_domain *domain;
    struct domain_session *session;
    size_t size, limit;
    bool has_data; /* the open message does */
    bool expendable;
    size_t open_flight; /* the offset of its first flight */
};

static struct writer writer_for(struct collector *collector, struct out_domain *domain)
{
    const struct link *link = collector->settings.link;
    size_t wanted = collector->output->settings->max_message;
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
        .open_flight = collector->flights.len,
    };
}

static void end_message(struct writer *writer)
{
    struct buffer *flights = &writer->collector->flights;
    encoder_end(writer->encoder);
    for (; writer->open_flight < flights->len; writer->open_flight += sizeof(struct flight))
        ((struct flight *)(flights->data + writer->open_flight))->end =
            writer->collector->written + writer->encoder->bytes.len;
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
    encoder_begin(writer->encoder, (uint32_t)(output->now.wall_ms / 1000), writer->session->sequence,
                  writer->domain->id);
    writer->encoder->info =
        (struct message_info){.lane = writer->domain->lane, .expendable = writer->expendable};
    if (needed + OVERHEAD > writer->size)
        log_limited(
            &output->oversize_log, output->now.mono, LOG_LEVEL_WARN, output->settings->name,
            "a %s of %zu bytes and its %d of headers do not fit a message of %zu (%s), and go alone in a larger one",
            set_id < FIRST_TEMPLATE_ID ? "template" : "record", needed, OVERHEAD, writer->size,
            writer->size == output->settings->max_message ? "max_message" : "what one packet carries");
    return size_max(writer->size - OVERHEAD, needed);
}

static void put_records(struct writer *writer, const struct out_template *format, struct bytes records,
                        size_t count)
{
    uint8_t *to = encoder_extend(writer->encoder, format->id, records.len);
    if (to)
        memcpy(to, records.data, records.len);
    writer->session->sequence += (uint32_t)count;
    /* nfcapd reads only the first record in a set of options, or of options templates. */
    if (layout_kind(format->layout) == KIND_OPTIONS)
        encoder_end_set(writer->encoder);
}

static bool can_carry(const struct writer *writer, size_t size)
{
    return size + OVERHEAD <= writer->limit;
}

static uint16_t template_set(const struct out_template *format)
{
    return layout_kind(format->layout) == KIND_FLOW ? SET_TEMPLATES : SET_OPTIONS_TEMPLATES;
}

static void put_template(struct writer *writer, const struct out_template *format)
{
    if (!can_carry(writer, format->wire_size))
        return;
    set_expendable(writer, false);
    make_room(writer, template_set(format), format->wire_size);
    uint8_t *to = encoder_extend(writer->encoder, template_set(format), format->wire_size);
    if (to)
        template_record_write(to, format->id, format->layout);
    encoder_end_set(writer->encoder);
}

/* Those that the session lacks or, with `all`, every one. */
static void put_templates(struct writer *writer, bool all)
{
    struct list *head = &writer->domain->templates, *node = head;
    uint64_t known = all ? 0 : writer->session->announced_serial;
    while (node->previous != head && CONTAINER_OF(node->previous, struct out_template, node)->serial > known)
        node = node->previous;
    for (; node != head; node = node->next)
        put_template(writer, CONTAINER_OF(node, struct out_template, node));
    writer->session->announced_serial = writer->domain->last_serial;
    if (all)
        writer->session->messages = 0;
}

static void put_cached(struct writer *writer, struct cached_options *cached)
{
    const struct out_template *format = cached->format;
    list_remove(&cached->missed_node);
    if (!can_carry(writer, size_max(cached->len, format->wire_size)))
        return;
    set_expendable(writer, false);
    make_room(writer, format->id, cached->len);
    put_records(writer, format, (struct bytes){cached->record, cached->len}, 1);
    writer->collector->counters.resent[KIND_OPTIONS] += !cached->own;
}

/* A cached record must not undo a newer one that is still in flight. */
static void put_cached_options(struct writer *writer, bool all)
{
    LIST_EACH (cached, &writer->domain->cached, struct cached_options, node)
        if ((all || cached->format->essential) && !cached->format->in_flight)
            put_cached(writer, cached);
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

static bool refreshes(const struct collector *collector)
{
    return !collector->settings.reliable || collector->output->settings->refresh_reliable;
}

void compose_announcements(struct collector *collector, mono_ms due_by, size_t budget)
{
    struct output *output = collector->output;
    LIST_EACH (domain, &output->refresh_order, struct out_domain, refresh_node) {
        if (domain->refresh_due > due_by || collector->encoder.bytes.len >= budget)
            break;
        struct writer writer = writer_for(collector, domain);
        put_templates(&writer, refreshes(collector));
        put_cached_options(&writer, true);
        end_message(&writer);
        domain->refresh_due =
            refreshes(collector) ? output->now.mono + output->settings->refresh_interval : MONO_NEVER;
        list_append(&output->refresh_order, &domain->refresh_node);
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
    if (refreshes(collector) && writer->session->messages >= collector->output->settings->refresh_messages) {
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
static struct flight cut(const struct layout *layout, struct bytes records, size_t first, size_t room)
{
    size_t size = first, count = 1;
    if (layout_kind(layout) == KIND_FLOW && layout_is_fixed(layout)) {
        count = size_min(records.len, room) / first;
        size = count * first;
    } else if (layout_kind(layout) == KIND_FLOW) {
        for (size_t next; (next = record_length(layout, bytes_skip(records, size))) && size + next <= room;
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
        struct flight flight = {.size = (uint32_t)first, .count = 1, .too_large = true};
        if (can_carry(writer, size_max(first, format->wire_size))) {
            flight = cut(format->layout, records, first, make_room_for_data(writer, format, first));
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

static void put_domain(struct collector *collector, struct out_domain *domain)
{
    struct writer writer = writer_for(collector, domain);
    if (writer.session->announced_serial != domain->last_serial)
        put_templates(&writer, false);
    if (domain->unreported_drops) {
        /* The gap is the collector's only way to learn of the loss. */
        end_message(&writer);
        writer.session->sequence += domain->unreported_drops;
        domain->unreported_drops = 0;
    }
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
    for (size_t taken = 0; taken < budget && queue_may_send(queue);) {
        struct run *run = queue_take(queue);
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
    if (format->serial > writer.session->announced_serial || !can_carry(&writer, format->wire_size))
        return;
    make_room(&writer, template_set(format), 4);
    uint8_t *to = encoder_extend(writer.encoder, template_set(format), 4);
    if (to)
        store_u32(to, (uint32_t)format->id << 16);
    end_message(&writer);
}

/* A template is harmless to a collector that is there, and draws an ICMP error from one that is not. */
void compose_probe(struct collector *collector)
{
    LIST_EACH (domain, &collector->output->refresh_order, struct out_domain, refresh_node) {
        if (list_empty(&domain->templates))
            continue;
        struct writer writer = writer_for(collector, domain);
        put_template(&writer, LIST_FIRST_ITEM(&domain->templates, struct out_template, node));
        end_message(&writer);
        return;
    }
}
