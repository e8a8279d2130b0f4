/* Packs sets into IPFIX or NetFlow v9 messages, end to end in one buffer, ready for a batched send. */
#pragma once

#include "weir/base/buffer.h"
#include "weir/base/network/link.h"
#include "weir/wire/protocol/message.h"

struct encoder {
    struct buffer bytes;
    struct buffer infos;      /* one for each finished message */
    struct message_info info; /* of the open one; the caller may set its lane and expendability */
    size_t message_start, set_start;
    uint16_t set_id; /* of the open set, or 0 */
    bool open, netflow9;
    size_t record_count; /* of the open message, templates too; the caller keeps it */
};

/* The most that a message with one set adds to the records in it. NetFlow v9 pads each set to four bytes. */
enum {
    IPFIX_OVERHEAD = IPFIX_HEADER_LEN + SET_HEADER_LEN,
    NETFLOW9_OVERHEAD = NETFLOW9_HEADER_LEN + SET_HEADER_LEN + 3,
};

/* Returns one of the two overheads above. */
static inline size_t encoder_overhead(bool netflow9)
{
    return netflow9 ? NETFLOW9_OVERHEAD : IPFIX_OVERHEAD;
}

/* Sets go by IPFIX's IDs in either version. */
void encoder_begin(struct encoder *encoder, const struct header *header);

/* How many bytes for a set with this ID still fit the open message, if it may have `size` in all. */
size_t encoder_room(const struct encoder *encoder, uint16_t set_id, size_t size);

/* Adds `count` bytes, for the caller to fill, to the open set or a new one. NULL without memory. */
uint8_t *encoder_extend(struct encoder *encoder, uint16_t set_id, size_t count);

/* Makes the next bytes start a set of their own. */
void encoder_end_set(struct encoder *encoder);

/* Finishes the open message, if there is one. */
void encoder_end(struct encoder *encoder);

/* Appends a finished message of `info->length` bytes, for a format without sets. No message may be open. */
void encoder_put_message(struct encoder *encoder, const uint8_t *data, const struct message_info *info);

/* The finished messages. */
struct message_run encoder_messages(const struct encoder *encoder);

/* Forgets the first `count` messages; no message may be open. */
void encoder_consume(struct encoder *encoder, size_t count);

static inline bool encoder_failed(const struct encoder *encoder)
{
    return encoder->bytes.failed || encoder->infos.failed;
}

/* Leaves an empty encoder. */
void encoder_free(struct encoder *encoder);
