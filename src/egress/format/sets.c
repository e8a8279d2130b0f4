/* Orders the templates, options and flows of IPFIX and NetFlow v9, and divides them among messages. */
#include "egress/format/sets.h"

#include "egress/format/compose.h"
#include "egress/format/message_rate.h"
#include "egress/format/repeated_options.h"
#include "egress/format/self_contained.h"
#include "egress/format/writer.h"
#include "egress/ids/domains.h"
#include "egress/ids/options_cache.h"
#include "egress/ids/templates.h"
#include "egress/output_state.h"
#include "weir/wire/protocol/template_record.h"

#include <assert.h>

size_t sets_estimate_size(const struct out_template *out_template, size_t size, size_t count)
{
    const struct out_domain *domain = out_template->domain;
    const struct layout *layout = out_template->layout;
    bool brings_templates = layout->scope_count && collector_is_self_contained(domain->collector) &&
                            layout_find(layout, IE_templateId) >= 0;
    return brings_templates ? size + count * domain->largest_template : size;
}

void sets_put_template(struct writer *writer, const struct out_template *out_template)
{
    if (!writer_can_send(writer, out_template, 0))
        return;
    writer_set_format(writer, out_template);
    writer_set_expendable(writer, false);
    writer_make_room(writer, template_set_id(out_template->layout), out_template->encoding.wire_size);
    writer_add_template(writer, out_template);
}

static void put_templates_after(struct writer *writer, uint64_t serial)
{
    struct out_domain *domain = writer->domain;
    for (struct out_template *out_template = domain_templates_after(domain, serial); out_template;
         out_template = LIST_NEXT_ITEM(&domain->templates, out_template, struct out_template, node))
        sets_put_template(writer, out_template);
    writer->session->announced_serial = domain->last_serial;
}

/* Sends the templates that the session lacks or, with `all`, every template. */
static void put_templates(struct writer *writer, bool all)
{
    uint64_t announced = writer->session->announced_serial;
    /* Over UDP, new templates go out twice (RFC 7011 8.4). One lost datagram would otherwise make all data
     * unreadable until the next refresh. */
    if (!writer->collector->settings.reliable && announced != writer->domain->last_serial) {
        put_templates_after(writer, announced);
        writer_end_message(writer);
    }
    put_templates_after(writer, all ? 0 : announced);
    if (all)
        writer->session->messages = 0;
}

void sets_put_new_templates(struct writer *writer)
{
    if (writer->session->announced_serial != writer->domain->last_serial &&
        !collector_is_self_contained(writer->collector))
        put_templates(writer, false);
}

bool sets_put_options(struct writer *writer, struct out_template *out_template, struct bytes record)
{
    if (!writer_can_send(writer, out_template, record.len))
        return false;
    if (collector_is_self_contained(writer->collector)) {
        if (!self_contained_make_room(writer, out_template, record))
            return false;
        repeated_options_note(out_template, record);
    } else {
        writer_set_format(writer, out_template);
        writer_set_expendable(writer, false);
        writer_make_room(writer, out_template->id, size_on_wire(out_template, record.len));
    }
    writer_add_records(writer, out_template, record, 1);
    return true;
}

static bool has_rate_in_flight(const struct out_domain *domain)
{
    LIST_EACH (out_template, &domain->templates, struct out_template, node)
        if (out_template->in_flight && out_template->layout->states_rate)
            return true;
    return false;
}

/* Sends the essential cached options or, with `all`, every one. A record waits while its template has records
 * in flight, which may be newer. A sampling rate also waits for the rates of other templates, because some
 * collectors go by the last one that they have heard. A record of an obsolete template is removed, because a
 * reload may have decided that this output must no longer see it. */
static void put_cached_options(struct writer *writer, bool all)
{
    bool rates_wait = has_rate_in_flight(writer->domain);
    LIST_EACH (cached, &writer->domain->cached, struct cached_options, node) {
        const struct out_template *out_template = cached->out_template;
        if (template_is_obsolete(out_template))
            cache_remove(cached);
        else if ((all || out_template->essential) && !out_template->in_flight &&
                 !(rates_wait && out_template->layout->states_rate))
            writer_put_cached(writer, cached);
    }
}

void sets_refresh(struct writer *writer)
{
    if (collector_is_self_contained(writer->collector)) {
        self_contained_refresh(writer);
        return;
    }
    put_templates(writer, collector_gets_refreshes(writer->collector));
    put_cached_options(writer, true);
}

/* Returns the room for records of the template, which is enough for the `first`. Before a new message with
 * data, a refresh by message count may be due. That can happen many times a second, so it has only the
 * essential options. */
static size_t make_room_for_data(struct writer *writer, const struct out_template *out_template,
                                 struct bytes first)
{
    const struct collector *collector = writer->collector;
    bool flows = layout_kind(out_template->layout) == KIND_FLOW;
    bool states_rate = out_template->encoding.rate_field >= 0;
    uint32_t rate = states_rate ? message_rate_of(out_template, first) : 0;
    writer_set_format(writer, out_template);
    writer_set_expendable(writer, flows);
    size_t needed = size_on_wire(out_template, first.len), room = writer_room(writer, out_template->id);
    if (room >= needed && writer->has_data && (!states_rate || rate == writer->rate))
        return room;
    if (collector_gets_refreshes(collector) &&
        writer->session->messages >= collector->output->settings->refresh_messages) {
        writer_end_message(writer);
        put_templates(writer, true);
        put_cached_options(writer, false);
        writer_set_format(writer, out_template);
        writer_set_expendable(writer, flows);
    }
    room = states_rate ? message_rate_begin(writer, out_template, rate, needed)
                       : writer_make_room(writer, out_template->id, needed);
    writer->has_data = true;
    writer->session->messages++;
    return room;
}

/* Shortens `records` to those that fit in `room`, and returns their number. The first has `first_len` bytes
 * and must fit. Options records go one at a time. */
static size_t keep_fitting(const struct out_template *out_template, struct bytes *records, size_t first_len,
                           size_t room)
{
    const struct layout *layout = out_template->layout;
    size_t size = first_len, count = 1, used = size_on_wire(out_template, first_len);
    assert(used <= room);
    if (layout_kind(layout) == KIND_FLOW && layout_is_fixed(layout)) {
        count = size_min(records->len / first_len, room / used);
        size = count * first_len;
    } else if (layout_kind(layout) == KIND_FLOW) {
        for (size_t next; (next = record_length(layout, bytes_skip(*records, size))) &&
                          (used += size_on_wire(out_template, next)) <= room;
             count++)
            size += next;
    }
    records->len = size;
    return count;
}

/* Sends the first of the records, and as many more as fit its message. Returns the bytes that it has used. */
static size_t put_one_set(struct writer *writer, struct run *run, struct bytes records)
{
    struct out_template *out_template = run->out_template;
    struct bytes first = {records.data, record_length(out_template->layout, records)};
    bool self_contained = collector_is_self_contained(writer->collector);
    size_t room = 0;
    if (writer_can_send(writer, out_template, first.len))
        room = self_contained ? self_contained_make_room(writer, out_template, first)
                              : make_room_for_data(writer, out_template, first);
    if (!room) {
        writer_track_unsent(writer, run, first,
                            out_template->encoding.no_fields ? DROP_NO_FIELDS : DROP_TOO_LARGE);
        return first.len;
    }
    size_t count = keep_fitting(out_template, &records, first.len, room);
    if (count > writer_records_left(writer)) {
        count = writer_records_left(writer);
        records.len -= records_skip(out_template->layout, records, count).len;
    }
    if (out_template->encoding.rate_field >= 0 && !self_contained)
        count = message_rate_keep_same(writer, out_template, &records);
    writer_add_records(writer, out_template, records, count);
    if (self_contained)
        repeated_options_note(out_template, first);
    writer_track(writer, run, records, count);
    return records.len;
}

/* Flows whose rate cannot be stated are dropped, because the collector would count them wrongly. */
static void put_run_with_rates(struct writer *writer, struct run *run)
{
    bool can_state = message_rate_acquire(run->out_template);
    sets_put_new_templates(writer);
    for (struct bytes rest = run_records(run); rest.len;) {
        struct bytes first = {rest.data, record_length(run->out_template->layout, rest)};
        if (!can_state)
            writer_track_unsent(writer, run, first, DROP_NO_ROOM);
        rest = bytes_skip(rest, can_state ? put_one_set(writer, run, rest) : first.len);
    }
    if (!writer->domain->users)
        message_rate_release(writer->domain);
}

void sets_put_run(struct writer *writer, struct run *run)
{
    if (run->out_template->encoding.rate_field >= 0) {
        put_run_with_rates(writer, run);
        return;
    }
    for (struct bytes rest = run_records(run); rest.len;)
        rest = bytes_skip(rest, put_one_set(writer, run, rest));
}
