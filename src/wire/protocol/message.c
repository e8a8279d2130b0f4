#include "weir/wire/protocol/message.h"

static const struct {
    const char *label, *text;
} reasons[REJECT_COUNT] = {
#define X(name, label, text) [REJECT_##name] = {label, text},
    REJECT_REASONS(X)
#undef X
};

const char *reject_label(enum reject reason)
{
    return reasons[reason].label;
}

const char *reject_text(enum reject reason)
{
    return reasons[reason].text;
}

enum reject message_identify(const uint8_t *start)
{
    uint16_t version = load_u16(start);
    if (version == VERSION_IPFIX || version == VERSION_NETFLOW9 || version == VERSION_NETFLOW5)
        return REJECT_NONE;
    uint32_t sflow_version = load_u32(start);
    if (sflow_version == 2 || sflow_version == 4 || sflow_version == 5)
        return REJECT_SFLOW;
    return version == 0x1603 || version == 0x16fe ? REJECT_TLS_ON_PLAIN : REJECT_UNKNOWN_VERSION;
}

/* Palo Alto and Cisco ACI fill the datagram with zeros after the last set. */
static enum reject check_sets(struct bytes *body)
{
    struct cursor cursor = cursor_over(*body);
    while (!bytes_all_zero(cursor.rest)) {
        cursor_u16(&cursor);
        uint16_t length = cursor_u16(&cursor);
        if (cursor.failed)
            return REJECT_SET_OVERRUN;
        if (length < SET_HEADER_LEN)
            return REJECT_SET_TOO_SHORT;
        cursor_take(&cursor, length - SET_HEADER_LEN);
        if (cursor.failed)
            return REJECT_SET_OVERRUN;
    }
    body->len -= cursor.rest.len;
    return REJECT_NONE;
}

static enum reject take_body(struct cursor *cursor, size_t length, struct message *message)
{
    message->body = cursor_take(cursor, length);
    if (cursor->failed)
        return REJECT_TRUNCATED;
    return bytes_all_zero(cursor->rest) ? REJECT_NONE : REJECT_LENGTH_MISMATCH;
}

static enum reject parse_ipfix(struct cursor *cursor, struct message *message)
{
    uint16_t length = cursor_u16(cursor);
    message->header.export_ms = cursor_u32(cursor) * 1000ULL;
    message->header.sequence = cursor_u32(cursor);
    message->header.domain = cursor_u32(cursor);
    if (length < IPFIX_HEADER_LEN)
        return REJECT_LENGTH_MISMATCH;
    enum reject reason = take_body(cursor, length - IPFIX_HEADER_LEN, message);
    return reason ? reason : check_sets(&message->body);
}

static enum reject parse_netflow9(struct cursor *cursor, struct message *message)
{
    cursor_u16(cursor); /* the record count, which too many exporters get wrong */
    message->header.uptime = cursor_u32(cursor);
    message->header.export_ms = cursor_u32(cursor) * 1000ULL;
    message->header.sequence = cursor_u32(cursor);
    message->header.domain = cursor_u32(cursor);
    message->body = cursor->rest;
    return cursor->failed ? REJECT_TRUNCATED : check_sets(&message->body);
}

static enum reject parse_netflow5(struct cursor *cursor, struct message *message)
{
    size_t count = cursor_u16(cursor);
    message->header.uptime = cursor_u32(cursor);
    message->header.export_ms = cursor_u32(cursor) * 1000ULL;
    message->header.export_ms += cursor_u32(cursor) / 1000000;
    message->header.sequence = cursor_u32(cursor);
    message->header.domain = cursor_u16(cursor);
    message->header.sampling = cursor_u16(cursor);
    return take_body(cursor, count * NETFLOW5_RECORD_LEN, message);
}

enum reject message_parse(struct bytes data, struct message *message)
{
    if (data.len < 4)
        return REJECT_TRUNCATED;
    struct cursor cursor = cursor_over(data);
    *message = (struct message){.header.version = cursor_u16(&cursor)};
    switch (message->header.version) {
    case VERSION_IPFIX:
        return parse_ipfix(&cursor, message);
    case VERSION_NETFLOW9:
        return parse_netflow9(&cursor, message);
    case VERSION_NETFLOW5:
        return parse_netflow5(&cursor, message);
    default:
        return message_identify(data.data);
    }
}

static bool is_whole_ipfix(struct bytes data)
{
    for (struct bytes rest = data; rest.len >= IPFIX_HEADER_LEN && load_u16(rest.data) == VERSION_IPFIX;) {
        size_t length = load_u16(rest.data + 2);
        if (length < IPFIX_HEADER_LEN || length > rest.len)
            break;
        if (!(rest = bytes_skip(rest, length)).len)
            return true;
    }
    return false;
}

struct message_iterator message_iterator_of(struct bytes data)
{
    return (struct message_iterator){data, is_whole_ipfix(data)};
}

struct bytes message_iterator_next(struct message_iterator *iterator)
{
    struct bytes first = iterator->rest;
    if (iterator->splits && first.len)
        first.len = load_u16(first.data + 2);
    iterator->rest = bytes_skip(iterator->rest, first.len);
    return first;
}

bool message_next_set(struct bytes *body, enum version version, struct set *set)
{
    struct cursor cursor = cursor_over(*body);
    set->id = cursor_u16(&cursor);
    set->body = cursor_take(&cursor, (size_t)cursor_u16(&cursor) - SET_HEADER_LEN);
    *body = cursor.rest;

    uint16_t templates = version == VERSION_IPFIX ? SET_TEMPLATES : 0;
    set->type = set->id >= FIRST_TEMPLATE_ID ? SET_TYPE_DATA
                : set->id == templates       ? SET_TYPE_TEMPLATES
                : set->id == templates + 1   ? SET_TYPE_OPTIONS_TEMPLATES
                                             : SET_TYPE_RESERVED;
    return !cursor.failed;
}
