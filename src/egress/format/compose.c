/* Turns queued runs into the messages of one collector's session, after the templates and options that must
 * come first. */
#include "egress/format/repeated_options.h"
#include "egress/format/writer.h"

#include "weir/wire/protocol/template_record.h"

/* NetFlow v9 counts packets, of which a gap must show at least one. */
enum { RECORDS_PER_PACKET = 30 };

static void put_templates_after(struct writer *writer, uint64_t serial)
{
    struct out_domain *domain = writer->domain;
    for (struct out_template *out_template = domain_templates_after(domain, serial); out_template;
         out_template = LIST_NEXT_ITEM(&domain->templates, out_template, struct out_template, node))
        writer_put_template(writer, out_template);
    writer->session->announced_serial = domain->last_serial;
}

/* Those that the session lacks or, with `all`, every one. */
static void put_templates(struct writer *writer, bool all)
{
    uint64_t announced = writer->session->announced_serial;
    /* RFC 7011 8.4: with a copy ahead, one lost datagram does not cost all data until the next refresh. */
    if (!writer->collector->settings.reliable && announced != writer->domain->last_serial) {
        put_templates_after(writer, announced);
        writer_end_message(writer);
    }
    put_templates_after(writer, all ? 0 : announced);
    if (all)
        writer->session->messages = 0;
}

static bool is_json(const struct writer *writer)
{
    return writer->collector->output->settings->json;
}

static bool put_alone(struct writer *writer, struct out_template *out_template, struct bytes record)
{
    bool self_contained = collector_is_self_contained(writer->collector);
    if (is_json(writer))
        return json_put_message(writer, out_template, record);
    if (writer_obstacle(writer, out_template, record.len) ||
        (self_contained && !self_contained_make_room(writer, out_template, record)))
        return false;
    if (self_contained) {
        repeated_options_note(out_template, record);
    } else {
        writer_set_expendable(writer, false);
        writer_make_room(writer, out_template->id, size_on_wire(out_template, record.len));
    }
    writer_put_records(writer, out_template, record, 1);
    return true;
}

static void put_cached(struct writer *writer, struct cached_options *cached)
{
    list_remove(&cached->missed_node);
    if (put_alone(writer, cached->out_template, (struct bytes){cached->record, cached->len}))
        writer->collector->counters.resent[KIND_OPTIONS] += !cached->own;
}

/* A cached record must not undo a newer one that is still in flight. Nor may it outlive its template's use: a
 * reload may have withdrawn what it shows from this output. */
static void put_cached_options(struct writer *writer, bool all)
{
    LIST_EACH (cached, &writer->domain->cached, struct cached_options, node) {
        if (template_is_obsolete(cached->out_template))
            cache_remove(cached);
        else if ((all || cached->out_template->essential) && !cached->out_template->in_flight)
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
        if (is_json(&writer)) {
            json_refresh(&writer);
        } else if (collector_is_self_contained(collector)) {
            self_contained_refresh(&writer);
        } else {
            put_templates(&writer, collector_gets_refreshes(collector));
            put_cached_options(&writer, true);
        }
        writer_end_message(&writer);
        domain->refresh_due = collector_gets_refreshes(collector)
                                  ? output->now.mono + output->settings->refresh_interval
                                  : MONO_NEVER;
        list_append(&collector->refresh_order, &domain->refresh_node);
    }
}

/* A refresh by count can come many times a second, so it leaves out the options that can wait. */
static size_t make_room_for_data(struct writer *writer, const struct out_template *out_template,
                                 size_t needed)
{
    const struct collector *collector = writer->collector;
    bool flows = layout_kind(out_template->layout) == KIND_FLOW;
    writer_set_expendable(writer, flows);
    size_t room = encoder_room(writer->encoder, out_template->id, writer->size);
    if (room >= needed && writer->has_data)
        return room;
    if (collector_gets_refreshes(collector) &&
        writer->session->messages >= collector->output->settings->refresh_messages) {
        writer_end_message(writer);
        put_templates(writer, true);
        put_cached_options(writer, false);
        writer_set_expendable(writer, flows);
    }
    room = writer_make_room(writer, out_template->id, needed);
    writer->has_data = true;
    writer->session->messages++;
    return room;
}

/* How much of `records`, whose first has `first` bytes, fits in `room`. */
static struct in_flight_records cut(const struct out_template *out_template, struct bytes records,
                                    size_t first, size_t room)
{
    const struct layout *layout = out_template->layout;
    size_t size = first, count = 1, used = size_on_wire(out_template, first);
    if (layout_kind(layout) == KIND_FLOW && layout_is_fixed(layout)) {
        count = size_min(records.len / first, room / used);
        size = count * first;
    } else if (layout_kind(layout) == KIND_FLOW) {
        for (size_t next; (next = record_length(layout, bytes_skip(records, size))) &&
                          (used += size_on_wire(out_template, next)) <= room;
             count++)
            size += next;
    }
    return (struct in_flight_records){.size = (uint32_t)size, .count = (uint32_t)count};
}

/* Writes the first of the records, and as many more as fit its message. */
static struct in_flight_records put_some(struct writer *writer, struct out_template *out_template,
                                         struct bytes records)
{
    struct bytes first = {records.data, record_length(out_template->layout, records)};
    struct in_flight_records lone = {.size = (uint32_t)first.len, .count = 1};
    bool self_contained = collector_is_self_contained(writer->collector);
    if (is_json(writer)) {
        lone.unsent = json_put_message(writer, out_template, first) ? 0 : 1 + DROP_TOO_LARGE;
        return lone;
    }
    if ((lone.unsent = writer_obstacle(writer, out_template, first.len)))
        return lone;
    size_t room = self_contained
                      ? self_contained_make_room(writer, out_template, first)
                      : make_room_for_data(writer, out_template, size_on_wire(out_template, first.len));
    if (!room) {
        lone.unsent = 1 + DROP_TOO_LARGE;
        return lone;
    }
    struct in_flight_records in_flight = cut(out_template, records, first.len, room);
    writer_put_records(writer, out_template, (struct bytes){records.data, in_flight.size}, in_flight.count);
    if (self_contained)
        repeated_options_note(out_template, first);
    return in_flight;
}

static void put_run(struct writer *writer, struct run *run)
{
    struct out_template *out_template = run->out_template;
    bool options = layout_kind(out_template->layout) == KIND_OPTIONS;
    put_missed_options(writer, run);
    if (run->taken_before)
        writer->collector->counters.resent[layout_kind(out_template->layout)] += run->count;
    for (struct bytes records = run_records(run); records.len;) {
        struct in_flight_records in_flight = put_some(writer, out_template, records);
        if (options && run->taken_before)
            cache_note_resend(out_template, (struct bytes){records.data, in_flight.size}, run->serial);
        out_template->in_flight += options;
        in_flight.run = run;
        buffer_put(&writer->collector->in_flight, &in_flight, sizeof in_flight);
        if (is_json(writer))
            writer_end_message(writer);
        records = bytes_skip(records, in_flight.size);
    }
}

/* Brings the collector up to date on the domain's templates and losses. */
static struct writer catch_up(struct collector *collector, struct out_domain *domain)
{
    uint8_t record[LOSS_RECORD_LEN];
    struct out_template *losses = list_linked(&domain->loss_node) ? losses_describe(domain, record) : NULL;
    struct writer writer = writer_for(collector, domain);
    if (writer.session->announced_serial != domain->last_serial && !collector_is_self_contained(collector))
        put_templates(&writer, false);
    if (domain->unreported_drops) {
        writer_end_message(&writer);
        writer.session->sequence += writer_is_netflow9(&writer)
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
    writer_end_message(&writer);
}

static void put_domain(struct collector *collector, struct out_domain *domain)
{
    struct writer writer = catch_up(collector, domain);
    for (struct run *run = domain->first_run; run; run = run->next)
        put_run(&writer, run);
    writer_end_message(&writer);
    domain->first_run = NULL;
}

/* A message holds one domain, so the runs are sorted by domain first; within one they keep their order. */
void compose_data(struct collector *collector, size_t budget)
{
    struct queue *queue = &collector->output->queue;
    struct out_domain *first = NULL, **last = &first;
    for (size_t taken = 0; taken < budget && queue_may_send(queue, collector->index);) {
        struct run *run = queue_take(queue, collector->index);
        struct out_domain *domain = run->out_template->domain;
        if (domain->first_run) {
            domain->last_run->next = run;
        } else {
            taken += domain->repeated_options.entries.len;
            domain->first_run = run;
            domain->next_in_batch = NULL;
            *last = domain;
            last = &domain->next_in_batch;
        }
        domain->last_run = run;
        run->next = NULL;
        taken += composed_size(run->out_template, run_records(run).len, run->count);
    }
    for (struct out_domain *domain = first; domain; domain = domain->next_in_batch)
        put_domain(collector, domain);
}

void compose_withdrawal(struct collector *collector, const struct out_template *out_template)
{
    if (!collector_is_up(collector) || collector_is_self_contained(collector))
        return;
    struct writer writer = writer_for(collector, out_template->domain);
    if (out_template->serial > writer.session->announced_serial || writer_obstacle(&writer, out_template, 0))
        return;
    writer_make_room(&writer, template_set_id(out_template->layout), 4);
    uint8_t *to = encoder_extend(writer.encoder, template_set_id(out_template->layout), 4);
    if (to)
        store_u32(to, (uint32_t)out_template->id << 16);
    writer_end_message(&writer);
}

/* A template is harmless to a collector that is there, and draws an ICMP error from one that is not. */
void compose_probe(struct collector *collector)
{
    LIST_EACH (domain, &collector->output->domain_list, struct out_domain, node) {
        if (list_empty(&domain->templates))
            continue;
        struct writer writer = writer_for(collector, domain);
        writer_put_template(&writer, LIST_FIRST_ITEM(&domain->templates, struct out_template, node));
        writer_end_message(&writer);
        return;
    }
}
