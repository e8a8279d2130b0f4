#include "weir/wire/encoder.h"

void encoder_begin(struct encoder *encoder, uint32_t export_time, uint32_t sequence, uint32_t domain)
{
    encoder->open = true;
    encoder->info = (struct message_info){0};
    encoder->set_id = 0;
    encoder->message_start = encoder->bytes.len;
    uint8_t *header = buffer_extend(&encoder->bytes, IPFIX_HEADER_LEN);
    if (!header)
        return;
    store_u16(header, VERSION_IPFIX);
    store_u32(header + 4, export_time);
    store_u32(header + 8, sequence);
    store_u32(header + 12, domain);
}

size_t encoder_room(const struct encoder *encoder, uint16_t set_id, size_t size)
{
    size_t used =
        encoder->bytes.len - encoder->message_start + (set_id == encoder->set_id ? 0 : SET_HEADER_LEN);
    return encoder->open && used < size ? size - used : 0;
}

uint8_t *encoder_extend(struct encoder *encoder, uint16_t set_id, size_t count)
{
    size_t header = set_id == encoder->set_id ? 0 : SET_HEADER_LEN;
    if (header) {
        encoder->set_id = set_id;
        encoder->set_start = encoder->bytes.len;
    }
    uint8_t *added = buffer_extend(&encoder->bytes, header + count);
    if (!added)
        return NULL;
    uint8_t *set = encoder->bytes.data + encoder->set_start;
    store_u16(set, set_id);
    store_u16(set + 2, encoder->bytes.len - encoder->set_start);
    return added + header;
}

void encoder_end(struct encoder *encoder)
{
    if (encoder->open && !encoder_failed(encoder)) {
        encoder->info.length = (uint32_t)(encoder->bytes.len - encoder->message_start);
        store_u16(encoder->bytes.data + encoder->message_start + 2, encoder->info.length);
        buffer_put(&encoder->infos, &encoder->info, sizeof encoder->info);
    }
    encoder->open = false;
    encoder->set_id = 0;
}

struct message_run encoder_messages(const struct encoder *encoder)
{
    return (struct message_run){encoder->bytes.data, (const struct message_info *)encoder->infos.data,
                                encoder->infos.len / sizeof(struct message_info)};
}

void encoder_consume(struct encoder *encoder, size_t count)
{
    struct message_run messages = encoder_messages(encoder);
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
