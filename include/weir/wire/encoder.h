/* Packs sets into IPFIX messages, end to end in one buffer, ready for a batched send. */
#pragma once

#include "weir/base/buffer.h"
#include "weir/base/link.h"
#include "weir/wire/message.h"

struct encoder {
    struct buffer bytes;
    struct buffer infos;      /* one for each finished message */
    struct message_info info; /* of the open one; the caller may set its lane and expendability */
    size_t message_start, set_start;
    uint16_t set_id; /* of the open set, or 0 */
    bool open;
};

void encoder_begin(struct encoder *encoder, uint32_t export_time, uint32_t sequence, uint32_t domain);

/* How many bytes for a set with this ID still fit the open message, if it may have `size` in all. */
size_t encoder_room(const struct encoder *encoder, uint16_t set_id, size_t size);

/* Adds `count` bytes, for the caller to fill, to the open set or a new one. NULL without memory. */
uint8_t *encoder_extend(struct encoder *encoder, uint16_t set_id, size_t count);

/* Makes the next bytes start a set of their own. */
static inline void encoder_end_set(struct encoder *encoder)
{
    encoder->set_id = 0;
}

/* Finishes the open message, if there is one. */
void encoder_end(struct encoder *encoder);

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
