/* The header and the sets of a message in any input protocol, and the reasons to reject a message. */
#pragma once

#include "weir/base/bytes.h"

enum version { VERSION_NETFLOW5 = 5, VERSION_NETFLOW9 = 9, VERSION_IPFIX = 10 };

enum {
    IPFIX_HEADER_LEN = 16,
    NETFLOW9_HEADER_LEN = 20,
    NETFLOW5_HEADER_LEN = 24,
    NETFLOW5_RECORD_LEN = 48,
    SET_HEADER_LEN = 4,
    MESSAGE_START_LEN = 4, /* enough to tell the protocol of a message */
    MESSAGE_MAX = 65535,
    SET_TEMPLATES = 2, /* the two set IDs of IPFIX (RFC 7011 3.3.2) */
    SET_OPTIONS_TEMPLATES = 3,
    FIRST_TEMPLATE_ID = 256,
};

/* The reasons to drop a whole message. Each row has a name, a counter's label and the words for the log. */
#define REJECT_REASONS(X)                                                                              \
    X(TRUNCATED, "truncated", "it is shorter than its header says, or than a header")                  \
    X(LENGTH_MISMATCH, "length_mismatch", "its length does not match its header")                      \
    X(SET_TOO_SHORT, "set_too_short", "a set's length is less than a set header")                      \
    X(SET_OVERRUN, "set_overrun", "a set overruns the message")                                        \
    X(RECORD_OVERRUN, "record_overrun", "a variable-length field overruns its set")                    \
    X(UNKNOWN_VERSION, "unknown_version", "it is not IPFIX, NetFlow v9 or NetFlow v5")                 \
    X(SFLOW, "sflow", "it is sFlow, which weir does not handle; export IPFIX or NetFlow to this port") \
    X(TLS_ON_PLAIN, "tls_on_plain", "it is a TLS or DTLS handshake, but this listener is plain")       \
    X(JSON, "json", "it is JSON, which a listener cannot read; write the topic with 'format: ipfix'")  \
    X(DAMAGED, "damaged", "it does not match the checksum that it was put into the topic with")        \
    X(TOO_LONG, "too_long", "it is longer than 65535 bytes")                                           \
    X(BAD_RECORD, "bad_record",                                                                        \
      "its DTLS record is forged, replayed, far out of order or of another session")                   \
    X(SESSION_LIMIT, "session_limit", "there is no room for another session (limits)")                 \
    X(DOMAIN_LIMIT, "domain_limit", "the exporter has too many observation domains")                   \
    X(PARTIAL_LIMIT, "partial_limit", "this address has too many unfinished messages")                 \
    X(NO_MEMORY, "no_memory", "out of memory")

enum reject {
    REJECT_NONE,
#define X(name, label, text) REJECT_##name,
    REJECT_REASONS(X)
#undef X
        REJECT_COUNT
};

/* Returns the label of the reason's counter, or NULL for REJECT_NONE. */
const char *reject_label(enum reject reason);

/* Returns the reason in words for the log, or NULL for REJECT_NONE. */
const char *reject_text(enum reject reason);

/* A message header. A member that the protocol lacks is 0. */
struct header {
    uint16_t version;
    uint16_t sampling; /* NetFlow v5: the sampling mode and interval */
    uint16_t stream;   /* not on the wire: the SCTP stream that brought the message, or 0 */
    uint32_t sequence;
    uint32_t domain;    /* NetFlow v9: the source ID; v5: engine type * 256 + engine ID */
    uint32_t uptime;    /* NetFlow: milliseconds since boot */
    uint64_t export_ms; /* since 1970 */

    /* The ingest sets these two, so that a set which must wait keeps the context of its arrival. */
    uint64_t arrival; /* grows with each template record and data set */
    int64_t skew_ms;  /* how far the exporter's clock is ahead of ours */
};

struct message {
    const struct input_protocol *protocol;
    struct header header;
    struct bytes body; /* the sets, or NetFlow v5's records, without any zero fill after them */
    size_t length;     /* with the header, and with only the zero fill that the header counts */
    uint16_t count;    /* NetFlow v9: the records in the packet, which many exporters get wrong */
};

/* Reads the header, and checks that the lengths of the message and of its sets add up. The body points into
 * `data`. */
MUST_USE enum reject message_parse(struct bytes data, struct message *message);

/* Returns REJECT_NONE if these MESSAGE_START_LEN bytes start a message of an input protocol. Otherwise it
 * returns message_explain_unknown. */
MUST_USE enum reject message_identify(const uint8_t *start);

/* Returns the reason to reject a message that no protocol takes, from its first MESSAGE_START_LEN bytes. The
 * reason names what the sender speaks, if weir recognises it. */
MUST_USE enum reject message_explain_unknown(const uint8_t *start);

/* Takes the next `length` bytes as the body, for a protocol's `parse`. Only zero fill may follow them. */
MUST_USE enum reject message_take_body(struct cursor *cursor, size_t length, struct message *message);

/* Checks that the body consists of whole sets, for a protocol's `parse`. It cuts off any zero fill, or
 * up to three stray bytes after the last set. */
MUST_USE enum reject message_check_sets(struct message *message);

/* Splits one unit of a transport, such as a Kafka value, into messages. Only a series of whole IPFIX messages
 * is split. Anything else counts as one message. */
struct message_iterator {
    struct bytes rest;
    bool splits;
};

/* Starts at the first message in `data`, which must outlive the iterator. */
struct message_iterator message_iterator_of(struct bytes data);

/* Returns the next message, which is not parsed yet. After the last message, `rest` is empty. */
struct bytes message_iterator_next(struct message_iterator *iterator);

enum set_type { SET_TYPE_TEMPLATES, SET_TYPE_OPTIONS_TEMPLATES, SET_TYPE_DATA, SET_TYPE_RESERVED };

struct set {
    enum set_type type;
    uint16_t id;
    struct bytes body;
};

/* Takes the next set off the body of a parsed message, or returns false at its end. `version` must name a
 * protocol that has templates. */
bool message_next_set(struct bytes *body, enum version version, struct set *set);
