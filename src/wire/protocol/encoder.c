/* Writes the message headers and set headers of IPFIX (RFC 7011 3) and NetFlow v9 (RFC 3954 5). */
#include "weir/wire/protocol/encoder.h"

#include <assert.h>

void encoder_begin(struct encoder *encoder, const struct header *header)
{
    encoder->open = true;
    encoder->netflow9 = header->version == VERSION_NETFLOW9;
    encoder->info = (struct message_info){0};
    encoder->set_id = 0;
    encoder->record_count = 0;
    encoder->message_start = encoder->bytes.len;
    uint8_t *to = buffer_extend(&encoder->bytes, encoder->netflow9 ? NETFLOW9_HEADER_LEN : IPFIX_HEADER_LEN);
    if (!to)
        return;
    store_u16(to, header->version);
    /* NetFlow v9 has the uptime as one more word, before the three that both versions have. */
    if (encoder->netflow9)
        store_u32(to += 4, header->uptime);
    store_u32(to + 4, header->export_ms / 1000);
    store_u32(to + 8, header->sequence);
    store_u32(to + 12, header->domain);
}

size_t encoder_room(const struct encoder *encoder, uint16_t set_id, size_t size)
{
    size_t used = encoder->bytes.len - encoder->message_start;
    if (set_id != encoder->set_id)
        used += SET_HEADER_LEN + (encoder->netflow9 ? -used % 4 : 0);
    size -= encoder->netflow9 ? size % 4 : 0;
    return encoder->open && used < size ? size - used : 0;
}

void encoder_end_set(struct encoder *encoder)
{
    if (encoder->set_id && encoder->netflow9) {
        buffer_put_uint(&encoder->bytes, -(encoder->bytes.len - encoder->set_start) % 4, 0);
        if (!encoder->bytes.failed)
            store_u16(encoder->bytes.data + encoder->set_start + 2, encoder->bytes.len - encoder->set_start);
    }
    encoder->set_id = 0;
}

uint8_t *encoder_extend(struct encoder *encoder, uint16_t set_id, size_t count)
{
    size_t header = set_id == encoder->set_id ? 0 : SET_HEADER_LEN;
    if (header) {
        encoder_end_set(encoder);
        encoder->set_id = set_id;
        encoder->set_start = encoder->bytes.len;
    }
    uint8_t *added = buffer_extend(&encoder->bytes, header + count);
    if (!added)
        return NULL;
    uint8_t *set = encoder->bytes.data + encoder->set_start;
    /* The template sets of NetFlow v9 have the IDs 0 and 1, where IPFIX has 2 and 3. */
    store_u16(set, set_id - (encoder->netflow9 && set_id < FIRST_TEMPLATE_ID ? SET_TEMPLATES : 0));
    store_u16(set + 2, encoder->bytes.len - encoder->set_start);
    return added + header;
}

void encoder_end(struct encoder *encoder)
{
    encoder_end_set(encoder);
    if (encoder->open && !encoder_failed(encoder)) {
        encoder->info.length = (uint32_t)(encoder->bytes.len - encoder->message_start);
        /* NetFlow v9 has the number of records where IPFIX has the length. */
        store_u16(encoder->bytes.data + encoder->message_start + 2,
                  encoder->netflow9 ? encoder->record_count : encoder->info.length);
        buffer_put(&encoder->infos, &encoder->info, sizeof encoder->info);
    }
    encoder->open = false;
}

void encoder_put_message(struct encoder *encoder, const uint8_t *data, const struct message_info *info)
{
    assert(!encoder->open);
    buffer_put(&encoder->bytes, data, info->length);
    buffer_put(&encoder->infos, info, sizeof *info);
}

struct message_run encoder_messages(const struct encoder *encoder)
{
    return (struct message_run){encoder->bytes.data, (const struct message_info *)encoder->infos.data,
                                encoder->infos.len / sizeof(struct message_info)};
}

void encoder_consume(struct encoder *encoder, size_t count)
{
    struct message_run messages = encoder_messages(encoder);
    assert(!encoder->open && count <= messages.count);
    size_t length = 0;
    for (size_t i = 0; i < count; i++)
        length += messages.infos[i].length;
    buffer_cut(&encoder->bytes, 0, length);
    buffer_cut(&encoder->infos, 0, count * sizeof(struct message_info));
}

void encoder_free(struct encoder *encoder)
{
    buffer_free(&encoder->bytes);
    buffer_free(&encoder->infos);
    *encoder = (struct encoder){0};
}
