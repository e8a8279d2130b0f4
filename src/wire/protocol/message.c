/* Parses a message through its protocol, and holds the checks that the protocols share. */
#include "weir/wire/protocol/message.h"

#include "weir/wire/protocol/input_protocol.h"

#include <assert.h>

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

enum reject message_explain_unknown(const uint8_t *start)
{
    /* A handshake record has the content type 22, and then the major version of TLS or DTLS. */
    enum { TLS_HANDSHAKE = 0x1603, DTLS_HANDSHAKE = 0x16fe };
    uint32_t sflow_version = load_u32(start);
    if (sflow_version == 2 || sflow_version == 4 || sflow_version == 5)
        return REJECT_SFLOW;
    if (load_u16(start) == TLS_HANDSHAKE || load_u16(start) == DTLS_HANDSHAKE)
        return REJECT_TLS_ON_PLAIN;
    return REJECT_UNKNOWN_VERSION;
}

enum reject message_identify(const uint8_t *start)
{
    return input_protocol_identify(start) ? REJECT_NONE : message_explain_unknown(start);
}

/* Palo Alto and Cisco ACI fill the datagram with zeros after the last set. MikroTik leaves up to three bytes
 * of any value there, which are too few to be another set. */
enum reject message_check_sets(struct message *message)
{
    struct cursor cursor = cursor_over(message->body);
    while (!bytes_all_zero(cursor.rest)) {
        if (cursor.rest.len < SET_HEADER_LEN && cursor.rest.len < message->body.len)
            break;
        cursor_u16(&cursor); /* the set ID */
        uint16_t length = cursor_u16(&cursor);
        if (cursor.failed)
            return REJECT_SET_OVERRUN;
        if (length < SET_HEADER_LEN)
            return REJECT_SET_TOO_SHORT;
        cursor_take(&cursor, length - SET_HEADER_LEN);
        if (cursor.failed)
            return REJECT_SET_OVERRUN;
    }
    message->body.len -= cursor.rest.len;
    return REJECT_NONE;
}

enum reject message_take_body(struct cursor *cursor, size_t length, struct message *message)
{
    message->body = cursor_take(cursor, length);
    if (cursor->failed)
        return REJECT_TRUNCATED;
    return bytes_all_zero(cursor->rest) ? REJECT_NONE : REJECT_LENGTH_MISMATCH;
}

enum reject message_parse(struct bytes data, struct message *message)
{
    if (data.len < MESSAGE_START_LEN)
        return REJECT_TRUNCATED;
    const struct input_protocol *protocol = input_protocol_identify(data.data);
    if (!protocol)
        return message_explain_unknown(data.data);
    struct cursor cursor = cursor_over(data);
    *message = (struct message){.protocol = protocol, .header.version = protocol->version};
    return protocol->parse(&cursor, message);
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

    const struct template_rules *rules = input_protocol_of(version)->templates;
    assert(rules);
    set->type = set->id >= FIRST_TEMPLATE_ID       ? SET_TYPE_DATA
                : set->id == rules->set_id         ? SET_TYPE_TEMPLATES
                : set->id == rules->options_set_id ? SET_TYPE_OPTIONS_TEMPLATES
                                                   : SET_TYPE_RESERVED;
    return !cursor.failed;
}
