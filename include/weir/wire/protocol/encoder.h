/* Packs sets into IPFIX or NetFlow v9 messages. The messages follow each other in one buffer, ready to be
 * sent as a batch. */
#pragma once

#include "weir/base/buffer.h"
#include "weir/base/network/link.h"
#include "weir/wire/protocol/message.h"

struct encoder {
    struct buffer bytes;
    struct buffer infos;      /* a struct message_info for each finished message */
    struct message_info info; /* of the open message; the caller may set all but its length */
    size_t message_start, set_start;
    uint16_t set_id; /* of the open set, or 0 */
    bool open, netflow9;
    size_t record_count; /* in the open message, with templates; the caller counts them */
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

/* Begins a message in the header's version. The functions below take IPFIX's set IDs for either version. */
void encoder_begin(struct encoder *encoder, const struct header *header);

/* Returns how many more bytes fit a set with this ID, if the open message may grow to `size`. Returns 0 if no
 * message is open. */
size_t encoder_room(const struct encoder *encoder, uint16_t set_id, size_t size);

/* Adds `count` bytes to the open set, or to a new one if the ID differs. Returns them for the caller to fill
 * in, or NULL without memory. */
uint8_t *encoder_extend(struct encoder *encoder, uint16_t set_id, size_t count);

/* Makes the next bytes start a set of their own. */
void encoder_end_set(struct encoder *encoder);

/* Finishes the open message, if there is one. */
void encoder_end(struct encoder *encoder);

/* Appends a finished message of `info->length` bytes, for a format without sets. No message may be open. */
void encoder_put_message(struct encoder *encoder, const uint8_t *data, const struct message_info *info);

/* Returns the finished messages. They are valid until the encoder is next changed. */
struct message_run encoder_messages(const struct encoder *encoder);

/* Removes the first `count` messages. No message may be open. */
void encoder_consume(struct encoder *encoder, size_t count);

/* Returns whether memory ran out. The messages are then incomplete, and must not be sent. */
static inline bool encoder_failed(const struct encoder *encoder)
{
    return encoder->bytes.failed || encoder->infos.failed;
}

/* Frees the messages, and leaves an empty encoder that can be used again. */
void encoder_free(struct encoder *encoder);
