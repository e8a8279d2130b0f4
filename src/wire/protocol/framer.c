#include "weir/wire/protocol/framer.h"

/* A piece is a whole IPFIX or v5 message, a v9 header, or a v9 set. This much of it tells its length. */
enum { PIECE_START = 4 };

enum { USUAL_ROOM = 4096 };

static bool is_header(const uint8_t *piece)
{
    return message_identify(piece) == REJECT_NONE;
}

static enum reject measure(const uint8_t *piece, bool in_packet, size_t *length)
{
    *length = load_u16(piece + 2);
    switch (load_u16(piece)) {
    case VERSION_IPFIX:
        return *length < IPFIX_HEADER_LEN ? REJECT_LENGTH_MISMATCH : REJECT_NONE;
    case VERSION_NETFLOW5:
        *length = NETFLOW5_HEADER_LEN + *length * NETFLOW5_RECORD_LEN;
        return *length > MESSAGE_MAX ? REJECT_LENGTH_MISMATCH : REJECT_NONE;
    case VERSION_NETFLOW9:
        *length = NETFLOW9_HEADER_LEN;
        return REJECT_NONE;
    default:
        if (!in_packet)
            return message_identify(piece);
        if (load_u32(piece) == 0)
            *length = PIECE_START; /* zero fill */
        return *length < SET_HEADER_LEN ? REJECT_SET_TOO_SHORT : REJECT_NONE;
    }
}

/* Delivers the open packet, and keeps its header for the sets that may follow. */
static void deliver_packet(struct framer *framer, struct message_sink sink)
{
    if (framer->undelivered)
        sink.take(sink.owner, (struct bytes){framer->held.data, framer->packet_len});
    buffer_cut(&framer->held, NETFLOW9_HEADER_LEN, framer->packet_len - NETFLOW9_HEADER_LEN);
    framer->packet_len = NETFLOW9_HEADER_LEN;
    framer->undelivered = false;
}

static void close_packet(struct framer *framer, struct message_sink sink)
{
    deliver_packet(framer, sink);
    buffer_cut(&framer->held, 0, NETFLOW9_HEADER_LEN);
    framer->packet_len = 0;
}

/* Copies input until the piece has `length` bytes; false if the input ran out first. */
static bool gather(struct framer *framer, size_t length, struct bytes *data)
{
    size_t have = framer->held.len - framer->packet_len;
    size_t count = have < length ? size_min(length - have, data->len) : 0;
    buffer_put(&framer->held, data->data, count);
    *data = bytes_skip(*data, count);
    return !framer->held.failed && have + count >= length;
}

static void complete_piece(struct framer *framer, struct message_sink sink)
{
    const uint8_t *piece = framer->held.data + framer->packet_len;
    if (!framer->packet_len && load_u16(piece) != VERSION_NETFLOW9) {
        sink.take(sink.owner, buffer_bytes(&framer->held));
        buffer_clear(&framer->held);
    } else if (load_u32(piece) == 0) {
        framer->held.len = framer->packet_len;
    } else {
        if (framer->held.len > MESSAGE_MAX)
            deliver_packet(framer, sink);
        framer->packet_len = framer->held.len;
        framer->undelivered = true;
    }
}

static enum reject assemble(struct framer *framer, struct bytes *data, struct message_sink sink)
{
    if (gather(framer, PIECE_START, data)) {
        if (framer->packet_len && is_header(framer->held.data + framer->packet_len))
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

/* The length of a message that can be delivered from where it lies, or 0. */
static size_t whole_message(struct bytes data)
{
    size_t length;
    if (data.len < PIECE_START || load_u16(data.data) == VERSION_NETFLOW9 ||
        measure(data.data, false, &length))
        return 0;
    return length <= data.len ? length : 0;
}

/* An idle connection must not keep the room that its longest message needed. */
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

static bool starts_header(const struct framer *framer)
{
    const uint8_t *piece = framer->held.data + framer->packet_len;
    return is_header((const uint8_t[PIECE_START]){piece[0], piece[1]});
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
