/* Encodes and decodes the messages in segments, and the checkpoint. Any file may be damaged, so the
 * decoders check all that they read. */
#include "egress/queue/spool_format.h"

#include "egress/ids/domains.h"
#include "egress/ids/options_cache.h"
#include "egress/ids/templates.h"
#include "egress/queue/spool.h"
#include "weir/base/files.h"
#include "weir/wire/protocol/template_record.h"

#include <assert.h>

#define CHECKPOINT_TITLE "weir checkpoint 1"

enum {
    TRAILER_LEN = 1 + 8 + 8 + 2 + 8, /* the fields of trailer_template */
    LOSSES_LEN = 4 + 1 + 5 * 8,      /* what put_losses writes */
    TRAILER_SET_LEN = SET_HEADER_LEN + TRAILER_LEN,
    CONTENT_MAX = MESSAGE_MAX - TRAILER_SET_LEN,
    USUAL_CONTENT = 16384, /* messages are small, as damage costs a whole one */
};

/* The trailer's Options Template Record (RFC 7011 3.4.2.2): the Template ID, the field count, the scope
 * field count, and then each element with its length. */
static const uint16_t trailer_template[] = {SPOOL_TRAILER_ID,
                                            5,
                                            1,
                                            IE_messageScope,
                                            1,
                                            IE_exportedFlowRecordTotalCount,
                                            8,
                                            IE_flowId,
                                            8,
                                            IE_deltaFlowCount,
                                            2,
                                            IE_digestHashValue,
                                            8};

bool spool_can_hold(const struct out_template *out_template, size_t record_size)
{
    return size_max(record_size, template_record_size(out_template->layout)) + encoder_overhead(false) <=
           CONTENT_MAX;
}

void spool_write_end(struct spool_writer *writer)
{
    struct encoder *encoder = &writer->encoder;
    if (!encoder->open)
        return;
    uint8_t *trailer = encoder_extend(encoder, SPOOL_TRAILER_ID, TRAILER_LEN);
    if (trailer) {
        trailer[0] = 0;
        store_u64(trailer + 1, writer->start.of[KIND_FLOW]);
        store_u64(trailer + 9, spool_position_total(writer->start));
        store_u16(trailer + 17, spool_position_total(writer->end) - spool_position_total(writer->start));
    }
    writer->domain->spooled.sequence += (uint32_t)encoder->record_count + 1;
    encoder_end(encoder);
    /* The checksum covers the message's length, which only encoder_end fills in. */
    if (trailer && !encoder_failed(encoder)) {
        const uint8_t *message = encoder->bytes.data + encoder->message_start;
        store_u64(trailer + TRAILER_LEN - 8, hash_bytes(message, encoder->info.length - 8, 0));
    }
}

/* Starts a new message unless `needed` bytes of the set fit in the open one. Returns how many bytes the
 * set may take. */
static size_t make_room(struct spool_writer *writer, struct out_domain *domain, uint16_t set_id,
                        size_t needed)
{
    size_t room = writer->domain == domain ? encoder_room(&writer->encoder, set_id, USUAL_CONTENT) : 0;
    if (room >= needed)
        return room;
    spool_write_end(writer);
    writer->domain = domain;
    writer->start = writer->end;
    encoder_begin(&writer->encoder, &(struct header){.version = VERSION_IPFIX,
                                                     .sequence = domain->spooled.sequence,
                                                     .domain = domain->id,
                                                     .export_ms = (uint64_t)domain->output->now.wall_ms});
    return size_max(USUAL_CONTENT - encoder_overhead(false), needed);
}

static uint8_t *add_bytes(struct spool_writer *writer, struct out_domain *domain, uint16_t set_id,
                          size_t size)
{
    make_room(writer, domain, set_id, size);
    return encoder_extend(&writer->encoder, set_id, size);
}

static void put_records(struct spool_writer *writer, const struct out_template *out_template,
                        struct bytes records, size_t count)
{
    uint8_t *to = add_bytes(writer, out_template->domain, out_template->id, records.len);
    if (to)
        memcpy(to, records.data, records.len);
    writer->encoder.record_count += count;
}

/* Writes the domain's templates that the segment lacks. If the domain is new to the segment, it also
 * writes the trailer's template and the origin record. All these get messages of their own, which hold no
 * queued record. */
static void write_new_templates(struct spool_writer *writer, struct out_domain *domain)
{
    bool first = domain->spooled.epoch != writer->epoch;
    spool_write_end(writer);
    if (first) {
        domain->spooled = (struct domain_session){.epoch = writer->epoch};
        uint8_t *to = add_bytes(writer, domain, SET_OPTIONS_TEMPLATES, sizeof trailer_template);
        for (size_t i = 0; to && i < COUNT_OF(trailer_template); i++)
            store_u16(to + 2 * i, trailer_template[i]);
    }
    for (struct out_template *out_template = domain_templates_after(domain, domain->spooled.announced_serial);
         out_template;
         out_template = LIST_NEXT_ITEM(&domain->templates, out_template, struct out_template, node)) {
        const struct layout *layout = out_template->layout;
        uint8_t *to = spool_can_hold(out_template, 0)
                          ? add_bytes(writer, domain, template_set_id(layout), template_record_size(layout))
                          : NULL;
        if (to)
            template_record_write(to, out_template->id, layout);
    }
    domain->spooled.announced_serial = domain->last_serial;
    if (first && domain->origin_template)
        LIST_EACH (cached, &domain->origin_template->cached, struct cached_options, template_node)
            put_records(writer, cached->out_template, (struct bytes){cached->record, cached->len}, 1);
    spool_write_end(writer);
}

void spool_write(struct spool_writer *writer, const struct out_template *out_template, struct bytes records)
{
    struct out_domain *domain = out_template->domain;
    const struct layout *layout = out_template->layout;
    if (domain->spooled.epoch != writer->epoch || domain->spooled.announced_serial != domain->last_serial)
        write_new_templates(writer, domain);
    while (records.len) {
        assert(spool_can_hold(out_template, record_length(layout, records)));
        size_t count, room = make_room(writer, domain, out_template->id, record_length(layout, records));
        struct bytes part = records_within(layout, records, room, &count);
        put_records(writer, out_template, part, count);
        writer->end.of[layout_kind(layout)] += count;
        records = bytes_skip(records, part.len);
    }
}

/* Returns whether the message ends with a trailer whose checksum is right. */
static bool is_intact(const uint8_t *message, size_t length)
{
    const uint8_t *end = message + length;
    return length >= IPFIX_HEADER_LEN + TRAILER_SET_LEN &&
           load_u32(end - TRAILER_SET_LEN) == ((uint32_t)SPOOL_TRAILER_ID << 16 | TRAILER_SET_LEN) &&
           load_u64(end - 8) == hash_bytes(message, length - 8, 0);
}

bool spool_read(struct bytes *data, bool final, struct spool_message *message, size_t *damaged)
{
    /* After damage no length can be trusted, so each byte is tried as the start of a message. */
    for (; data->len; *data = bytes_skip(*data, 1), ++*damaged) {
        if (data->len >= 2 && load_u16(data->data) != VERSION_IPFIX)
            continue;
        size_t length = data->len < 4 ? SIZE_MAX : load_u16(data->data + 2);
        if (length > data->len && !final)
            return false;
        if (length > data->len || !is_intact(data->data, length))
            continue;
        const uint8_t *trailer = data->data + length - TRAILER_LEN;
        *message = (struct spool_message){
            .domain = load_u32(data->data + 12),
            .start = {{[KIND_FLOW] = load_u64(trailer + 1),
                       [KIND_OPTIONS] = load_u64(trailer + 9) - load_u64(trailer + 1)}},
            .count = load_u16(trailer + 17),
            .sets = {data->data + IPFIX_HEADER_LEN, length - IPFIX_HEADER_LEN - TRAILER_SET_LEN}};
        *data = bytes_skip(*data, length);
        return true;
    }
    return false;
}

struct spool_position spool_restore_message(struct output *output, const struct spool_message *message)
{
    struct out_domain *domain = domain_restore(output, message->domain, message->domain, NULL);
    struct bytes sets = message->sets;
    struct spool_position end = message->start;
    /* The trailer has one count for both kinds. All records count as flows until a set shows that they are
     * options. */
    end.of[KIND_FLOW] += message->count;
    for (struct set set; domain && message_next_set(&sets, VERSION_IPFIX, &set);) {
        struct template_record record;
        while (set.type != SET_TYPE_DATA && template_record_next(&set, VERSION_IPFIX, &record)) {
            if (record.layout && record.id != SPOOL_TRAILER_ID)
                template_restore(domain, record.id, record.layout);
            layout_unref(record.layout);
        }
        struct out_template *out_template =
            set.type == SET_TYPE_DATA ? domain_template(domain, set.id) : NULL;
        size_t count;
        if (!out_template || layout_kind(out_template->layout) == KIND_FLOW ||
            !records_count(out_template->layout, &set.body, &count))
            continue;
        /* If the checkpoint has restored the origin record, that copy stays, and keeps its order in the
         * cache. */
        if (!message->count && list_empty(&out_template->cached))
            cache_put(out_template, set.body, 0, CACHE_OWN);
        end.of[KIND_FLOW] -= message->count ? count : 0;
        end.of[KIND_OPTIONS] += message->count ? count : 0;
    }
    return end;
}

static void put_losses(struct buffer *out, const struct out_domain *domain)
{
    const struct losses *losses = &domain->losses;
    const uint64_t values[] = {losses->flows, losses->packets, losses->octets, losses->first_ms,
                               losses->last_ms};
    buffer_put_uint(out, 4, domain->unreported_drops);
    buffer_put_uint(out, 1, list_linked(&domain->loss_node));
    for (size_t i = 0; i < COUNT_OF(values); i++)
        buffer_put_uint(out, 8, values[i]);
}

static void take_losses(struct cursor *body, struct out_domain *domain)
{
    struct losses *losses = &domain->losses;
    uint64_t *values[] = {&losses->flows, &losses->packets, &losses->octets, &losses->first_ms,
                          &losses->last_ms};
    domain->unreported_drops = cursor_u32(body);
    if (cursor_u8(body))
        list_append(&domain->output->unreported, &domain->loss_node);
    for (size_t i = 0; i < COUNT_OF(values); i++)
        *values[i] = cursor_u64(body);
}

static void put_domain(struct buffer *out, const struct out_domain *domain)
{
    buffer_put_uint(out, 4, domain->id);
    buffer_put_uint(out, 4, domain->shown_id);
    origin_put(out, &domain->request.origin);
    buffer_put_uint(out, 4, domain->request.hash);
    put_losses(out, domain);
    LIST_EACH (out_template, &domain->templates, struct out_template, node) {
        buffer_put_uint(out, 1, 1);
        template_set_put(out, out_template->id, out_template->layout);
    }
    buffer_put_uint(out, 1, 0);
    LIST_EACH (cached, &domain->cached, struct cached_options, node) {
        buffer_put_uint(out, 2, cached->out_template->id);
        buffer_put_uint(out, 1, cached->own);
        buffer_put_uint(out, 4, cached->len);
        buffer_put(out, cached->record, cached->len);
    }
    buffer_put_uint(out, 2, 0);
}

void checkpoint_write(struct buffer *out, const struct output *output, const struct checkpoint *checkpoint)
{
    state_begin(out, CHECKPOINT_TITLE);
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++) {
        buffer_put_uint(out, 8, checkpoint->cursor.of[kind]);
        buffer_put_uint(out, 8, checkpoint->written.of[kind]);
        buffer_put_uint(out, 4, BUFFER_COUNT(&checkpoint->settled[kind], struct spool_range));
        BUFFER_EACH (each, &checkpoint->settled[kind], const struct spool_range) {
            buffer_put_uint(out, 8, each->start);
            buffer_put_uint(out, 8, each->end);
        }
    }
    LIST_EACH (domain, &output->domain_list, struct out_domain, node)
        if (!list_empty(&domain->templates) || domain->unreported_drops)
            put_domain(out, domain);
    state_end(out);
}

/* Restores what put_domain wrote. If the output cannot take the domain, its bytes are only skipped. */
static void take_domain(struct cursor *body, struct output *output)
{
    uint32_t id = cursor_u32(body), shown_id = cursor_u32(body);
    struct id_request request = {.origin = origin_take(body)};
    request.hash = cursor_u32(body);
    struct out_domain *domain = body->failed ? NULL : domain_restore(output, id, shown_id, &request);
    struct cursor losses = cursor_over(cursor_take(body, LOSSES_LEN));
    if (domain)
        take_losses(&losses, domain);
    for (uint16_t template_id; cursor_u8(body);) {
        struct layout *layout = template_set_take(body, &template_id);
        if (layout && domain)
            template_restore(domain, template_id, layout);
        layout_unref(layout);
    }
    for (uint16_t template_id; (template_id = cursor_u16(body));) {
        struct out_template *out_template = domain ? domain_template(domain, template_id) : NULL;
        enum cache_source source = cursor_u8(body) ? CACHE_OWN : CACHE_SENT;
        struct bytes record = cursor_take(body, cursor_u32(body));
        if (out_template && record.len && record_length(out_template->layout, record) == record.len)
            cache_put(out_template, record, 0, source);
    }
}

bool checkpoint_read(struct bytes file, struct output *output, struct checkpoint *checkpoint)
{
    struct cursor body;
    if (!state_open(file, CHECKPOINT_TITLE, &body))
        return false;
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++) {
        checkpoint->cursor.of[kind] = cursor_u64(&body);
        checkpoint->written.of[kind] = cursor_u64(&body);
        for (uint32_t count = cursor_u32(&body); count && !body.failed; count--) {
            uint64_t start = cursor_u64(&body);
            spool_ranges_add(&checkpoint->settled[kind], (struct spool_range){start, cursor_u64(&body)});
        }
    }
    while (body.rest.len)
        take_domain(&body, output);
    return !body.failed;
}

void checkpoint_free(struct checkpoint *checkpoint)
{
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++)
        buffer_free(&checkpoint->settled[kind]);
    *checkpoint = (struct checkpoint){0};
}
