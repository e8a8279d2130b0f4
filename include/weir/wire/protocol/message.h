/* The framing of IPFIX, NetFlow v9 and NetFlow v5 messages. */
#pragma once

#include "weir/base/bytes.h"

enum version { VERSION_NETFLOW5 = 5, VERSION_NETFLOW9 = 9, VERSION_IPFIX = 10 };

enum {
    IPFIX_HEADER_LEN = 16,
    NETFLOW9_HEADER_LEN = 20,
    NETFLOW5_HEADER_LEN = 24,
    NETFLOW5_RECORD_LEN = 48,
    SET_HEADER_LEN = 4,
    MESSAGE_MAX = 65535,
    SET_TEMPLATES = 2,
    SET_OPTIONS_TEMPLATES = 3,
    FIRST_TEMPLATE_ID = 256,
};

/* Why a whole message is dropped: name, counter label, words for the log. */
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

const char *reject_label(enum reject reason);
const char *reject_text(enum reject reason);

struct header {
    uint16_t version;
    uint16_t sampling; /* v5: mode and interval */
    uint16_t stream;   /* not in the header: the SCTP stream that brought it, else 0 */
    uint32_t sequence;
    uint32_t domain;    /* v9: the source ID; v5: engine type * 256 + engine ID */
    uint32_t uptime;    /* NetFlow: milliseconds since boot */
    uint64_t export_ms; /* since 1970 */
};

struct message {
    struct header header;
    struct bytes body; /* the sets, or v5's records, without any zero fill after them */
};

/* Checks that the lengths of the message and its sets add up. */
MUST_USE enum reject message_parse(struct bytes data, struct message *message);

/* One unit of a transport: whole IPFIX messages end to end, or else anything, which counts as one. */
struct message_iterator {
    struct bytes rest;
    bool splits;
};

struct message_iterator message_iterator_of(struct bytes data);
struct bytes message_iterator_next(struct message_iterator *iterator);

/* Names the protocol that starts with these four bytes: REJECT_NONE if it is one of ours. */
MUST_USE enum reject message_identify(const uint8_t *start);

enum set_type { SET_TYPE_TEMPLATES, SET_TYPE_OPTIONS_TEMPLATES, SET_TYPE_DATA, SET_TYPE_RESERVED };

struct set {
    enum set_type type;
    uint16_t id;
    struct bytes body;
};

/* Takes the next set off the body of a parsed IPFIX or v9 message. */
bool message_next_set(struct bytes *body, enum version version, struct set *set);
