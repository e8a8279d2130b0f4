/* Cuts a byte stream into messages.
 *
 * IPFIX and NetFlow v5 messages state their length. NetFlow v9 packets are open-ended: they state none. But
 * no set has the ID 5, 9 or 10, so a packet ends where the next header starts. No header follows the last
 * packet of a burst, so the owner calls framer_flush when the stream pauses. If more sets follow after that,
 * they are delivered under the same header. */
#pragma once

#include "weir/base/buffer.h"
#include "weir/wire/protocol/message.h"

/* A framer that is all zeros is ready for a new stream. */
struct framer {
    struct buffer held; /* the open packet, then the incomplete piece that follows it */
    size_t packet_len;  /* 0 if no packet is open */
    size_t header_len;  /* of the open packet */
    bool undelivered;   /* the sink has not seen all of the open packet */
};

struct message_sink {
    /* The message is not parsed yet, and is valid only during the call. */
    void (*take)(void *owner, struct bytes message);
    void *owner;
};

/* Takes the next bytes of the stream, and gives the sink each message that they complete. After an error the
 * start of the next message is unknown, so the stream must be closed. */
MUST_USE enum reject framer_push(struct framer *framer, struct bytes data, struct message_sink sink);

/* Returns the bytes of memory that the framer holds. Between messages that is little. */
size_t framer_memory(const struct framer *framer);

/* Returns true if an open packet waits to be delivered, and no incomplete piece follows it. */
bool framer_can_flush(const struct framer *framer);

/* Delivers the open packet if framer_can_flush is true. The framer's memory never grows by this. */
void framer_flush(struct framer *framer, struct message_sink sink);

/* Call at the end of the stream. It delivers the open packet, unless the stream ended inside one of its sets.
 * Returns REJECT_TRUNCATED if a message was cut off. */
MUST_USE enum reject framer_finish(struct framer *framer, struct message_sink sink);

/* Frees the memory, and leaves the framer ready for a new stream. */
void framer_free(struct framer *framer);
