/* Cuts a byte stream into messages.
 *
 * IPFIX and v5 state their length. NetFlow v9 does not, and its record count cannot be trusted; but
 * no set has the ID 5, 9 or 10, so a packet ends where the next header starts. The last packet of a
 * burst has no such end: the owner calls framer_flush when the stream pauses. Sets that follow after
 * all are delivered under the same header. All zeros is a new framer. */
#pragma once

#include "weir/base/buffer.h"
#include "weir/wire/protocol/message.h"

struct framer {
    struct buffer held; /* the open v9 packet, then the incomplete piece that follows it */
    size_t packet_len;  /* 0 if no v9 packet is open */
    bool undelivered;   /* the open packet has something new */
};

struct message_sink {
    void (*take)(void *owner, struct bytes message);
    void *owner;
};

/* After an error the framing is lost, and the stream must be closed. */
MUST_USE enum reject framer_push(struct framer *framer, struct bytes data, struct message_sink sink);

/* The bytes that it holds on to. Between messages that is little. */
size_t framer_memory(const struct framer *framer);

bool framer_can_flush(const struct framer *framer);
void framer_flush(struct framer *framer, struct message_sink sink);

/* At the end of the stream: flushes, and says whether a message was cut off. */
MUST_USE enum reject framer_finish(struct framer *framer, struct message_sink sink);
void framer_free(struct framer *framer);
