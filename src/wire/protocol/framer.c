/* Cuts a byte stream into messages. It works piece by piece: a piece is a whole message that states its
 * length, or else the header or one set of an open-ended packet. */
#include "weir/wire/protocol/framer.h"

#include "weir/wire/protocol/input_protocol.h"

#include <assert.h>

/* This many bytes of a piece tell its length. */
enum { PIECE_START = MESSAGE_START_LEN };

/* A buffer of up to this size is never shrunk. */
enum { USUAL_ROOM = 4096 };

/* Returns the protocol whose header starts the piece, or NULL. A protocol that comes only in datagrams does
 * not count. */
static const struct input_protocol *protocol_of(const uint8_t *piece)
{
    const struct input_protocol *protocol = input_protocol_identify(piece);
    return protocol && protocol->frame ? protocol : NULL;
}

/* Finds the length of a piece. Only inside an open packet may the piece be a set or zero fill. */
static enum reject measure(const uint8_t *piece, bool in_packet, size_t *length)
{
    const struct input_protocol *protocol = protocol_of(piece);
    if (protocol)
        return protocol->frame(piece, length);
    *length = load_u32(piece) == 0 ? PIECE_START : load_u16(piece + 2);
    if (!in_packet)
        return message_explain_unknown(piece);
    return *length < SET_HEADER_LEN ? REJECT_SET_TOO_SHORT : REJECT_NONE;
}

/* Delivers the open packet, and keeps its header for the sets that may follow. */
static void deliver_packet(struct framer *framer, struct message_sink sink)
{
    assert(framer->header_len && framer->packet_len >= framer->header_len);
    if (framer->undelivered)
        sink.take(sink.owner, (struct bytes){framer->held.data, framer->packet_len});
    buffer_cut(&framer->held, framer->header_len, framer->packet_len - framer->header_len);
    framer->packet_len = framer->header_len;
    framer->undelivered = false;
}

static void close_packet(struct framer *framer, struct message_sink sink)
{
    deliver_packet(framer, sink);
    buffer_cut(&framer->held, 0, framer->header_len);
    framer->packet_len = 0;
}

/* Copies input until the piece has `length` bytes. Returns false if the input or the memory ran out first. */
static bool gather(struct framer *framer, size_t length, struct bytes *data)
{
    size_t have = framer->held.len - framer->packet_len;
    size_t count = have < length ? size_min(length - have, data->len) : 0;
    buffer_put(&framer->held, data->data, count);
    *data = bytes_skip(*data, count);
    return !framer->held.failed && have + count >= length;
}

/* Adds the piece that was just gathered to the open packet, or opens a packet if the piece is a header. */
static void extend_packet(struct framer *framer, struct message_sink sink)
{
    if (!framer->packet_len)
        framer->header_len = framer->held.len;
    else if (framer->held.len > MESSAGE_MAX)
        deliver_packet(framer, sink);
    framer->packet_len = framer->held.len;
    framer->undelivered = true;
}

static void complete_piece(struct framer *framer, struct message_sink sink)
{
    const uint8_t *piece = framer->held.data + framer->packet_len;
    if (!framer->packet_len && !protocol_of(piece)->open_ended) {
        sink.take(sink.owner, buffer_bytes(&framer->held));
        buffer_clear(&framer->held);
    } else if (load_u32(piece) == 0) {
        framer->held.len = framer->packet_len; /* drops the zero fill */
    } else {
        extend_packet(framer, sink);
    }
}

/* Takes input until one more piece is complete, or until the input ends. */
static enum reject assemble(struct framer *framer, struct bytes *data, struct message_sink sink)
{
    if (gather(framer, PIECE_START, data)) {
        if (framer->packet_len && protocol_of(framer->held.data + framer->packet_len))
            close_packet(framer, sink);
        size_t length;
        enum reject reason = measure(framer->held.data + framer->packet_len, framer->packet_len, &length);
        if (reason)
            return reason;
        if (gather(framer, length, data))
            complete_piece(framer, sink);
    }
    return framer->held.failed ? REJECT_NO_MEMORY : REJECT_NONE;
}

/* Returns the length of the message at the start of `data` if it can be delivered without a copy, or 0. */
static size_t whole_message(struct bytes data)
{
    const struct input_protocol *protocol = data.len >= PIECE_START ? protocol_of(data.data) : NULL;
    size_t length;
    if (!protocol || protocol->open_ended || protocol->frame(data.data, &length))
        return 0;
    return length <= data.len ? length : 0;
}

/* Gives memory back, so that an idle connection does not keep the room that its longest message needed. */
static void shrink(struct framer *framer)
{
    struct buffer smaller = {0};
    if (framer->held.capacity <= size_max(4 * framer->held.len, USUAL_ROOM))
        return;
    buffer_put(&smaller, framer->held.data, framer->held.len);
    if (smaller.failed)
        return;
    buffer_free(&framer->held);
    framer->held = smaller;
}

size_t framer_memory(const struct framer *framer)
{
    return framer->held.capacity;
}

enum reject framer_push(struct framer *framer, struct bytes data, struct message_sink sink)
{
    while (data.len) {
        size_t length = framer->held.len ? 0 : whole_message(data);
        if (length) {
            sink.take(sink.owner, (struct bytes){data.data, length});
            data = bytes_skip(data, length);
            continue;
        }
        enum reject reason = assemble(framer, &data, sink);
        if (reason) {
            framer_free(framer);
            return reason;
        }
    }
    shrink(framer);
    return REJECT_NONE;
}

bool framer_can_flush(const struct framer *framer)
{
    return framer->undelivered && framer->held.len == framer->packet_len;
}

void framer_flush(struct framer *framer, struct message_sink sink)
{
    if (framer_can_flush(framer))
        deliver_packet(framer, sink);
    shrink(framer);
}

/* Returns true if the first two bytes of the incomplete piece are those of a header. */
static bool starts_header(const struct framer *framer)
{
    const uint8_t *piece = framer->held.data + framer->packet_len;
    return protocol_of((const uint8_t[PIECE_START]){piece[0], piece[1]});
}

enum reject framer_finish(struct framer *framer, struct message_sink sink)
{
    size_t left = framer->held.len - framer->packet_len;
    if (framer->packet_len && (!left || (left >= 2 && left < PIECE_START && starts_header(framer))))
        deliver_packet(framer, sink);
    return left ? REJECT_TRUNCATED : REJECT_NONE;
}

void framer_free(struct framer *framer)
{
    buffer_free(&framer->held);
    *framer = (struct framer){0};
}
