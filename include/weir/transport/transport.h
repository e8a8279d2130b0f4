/* The one interface to every transport: a receiver for listeners, a link (base/link.h) for collectors. */
#pragma once

#include "weir/base/disk.h"
#include "weir/base/log.h"
#include "weir/base/network/link.h"
#include "weir/base/network/peer.h"
#include "weir/base/network/sctp_tuning.h"
#include "weir/base/network/url.h"
#include "weir/transport/net/reuseport.h"

#include <ev.h>

/* Why a peer is turned away before it has a session: name, counter label, words for the log. */
#define REFUSAL_REASONS(X)                                                                     \
    X(ADDRESS, "address_not_allowed", "its address is not allowed (allow)")                    \
    X(NO_CERTIFICATE, "no_certificate", "it showed no certificate")                            \
    X(UNKNOWN_CA, "unknown_ca", "its certificate is from an unknown CA")                       \
    X(EXPIRED, "expired", "its certificate has expired")                                       \
    X(REVOKED, "revoked", "its certificate is revoked")                                        \
    X(CRL, "crl_unusable", "its certificate cannot be checked for revocation (crl)")           \
    X(NOT_YET_VALID, "not_yet_valid", "its certificate is not yet valid")                      \
    X(BAD_CERTIFICATE, "bad_certificate", "its certificate is not acceptable")                 \
    X(NAME, "name_not_allowed", "the name in its certificate is not allowed")                  \
    X(PLAINTEXT, "plaintext", "it sent plain IPFIX or NetFlow to a protected port")            \
    X(NO_SESSION, "no_session",                                                                \
      "it sent DTLS records of a session that weir does not have, and must shake hands again") \
    X(TIMEOUT, "handshake_timeout", "it did not finish its handshake in time")                 \
    X(HANDSHAKE_LIMIT, "handshake_limit", "it starts too many handshakes (limits)")            \
    X(PROXY_HEADER, "proxy_header", "it sent no valid PROXY v2 header (proxy_protocol)")       \
    X(SESSION_LIMIT, "session_limit", "there is no room for another session (limits)")         \
    X(HANDSHAKE, "handshake_failed", "the handshake failed")

enum refusal {
#define X(name, label, text) REFUSAL_##name,
    REFUSAL_REASONS(X)
#undef X
        REFUSAL_COUNT
};

const char *refusal_label(enum refusal reason);
const char *refusal_text(enum refusal reason);

enum discard { DISCARD_TOO_LONG, DISCARD_BAD_RECORD };

/* Data is valid only during the call. No event may free the receiver. */
struct receiver_events {
    /* Before each batch of the calls below, and each call outside a batch: a cue to read the clock. */
    void (*wake)(void *owner);
    /* A message that belongs to no connection. */
    void (*datagram)(void *owner, const struct endpoint *from, struct bytes message);
    /* A peer is connected and verified. Returns the owner's state for it, or NULL to hang up. */
    void *(*opened)(void *owner, const struct peer *peer);
    /* Bytes of a stream. False hangs up. */
    bool (*received)(void *connection, struct bytes data);
    /* A message of a transport that keeps their boundaries; `stream` is SCTP's, or 0. */
    void (*message)(void *connection, uint16_t stream, struct bytes message);
    void (*discarded)(void *connection, enum discard reason);
    /* The memory that its unfinished messages now take up in the transport. False hangs up. */
    bool (*partial)(void *connection, size_t bytes);
    /* `why` is NULL after an orderly close, by either side. */
    void (*closed)(void *connection, const char *why);
    /* `detail` may be empty, and may hold the peer's text. */
    void (*refused)(void *owner, const struct endpoint *from, enum refusal reason, const char *detail);

    /* The rest is for a topic. A message comes only while the owner has room. The exporter may be no address.
     */
    bool (*has_room)(void *owner);
    void (*from_broker)(void *owner, const struct ip_address *exporter, struct message_meta meta,
                        struct bytes message);
    /* The next messages may not follow on the last. If `afresh`, every ticket is void. */
    void (*jumped)(void *owner, bool afresh);
    /* A ticket stands for all messages so far, and may be the last one again. It is cleared, after those
     * before it, once their records are safe. If it is `urgent`, nothing may hold them back. */
    uint64_t (*commit_id)(void *owner, bool urgent);
    uint64_t (*cleared)(void *owner);
    /* No further ticket will be cleared, as records were lost: they must be read again. */
    bool (*must_reread)(void *owner);
};

struct topic_report {
    uint64_t partitions, lag; /* the second, in messages */
    bool paused;
    struct problem trouble; /* why it cannot read; or empty */
};

struct name_list {
    const char **names;
    size_t count;
};

struct credentials;

/* All that it points to must last until the receiver is closed, or given other settings. */
struct receiver_settings {
    const char *name; /* for the log: "listener routers" */
    const struct url *url;
    bool ipv6_only; /* another listener has the same port on IPv4 */
    bool proxy_protocol;
    struct reuseport_group reuseport; /* not for SCTP */
    const struct address_set
        *allow; /* NULL: any source; behind a proxy, it is the proxy that must be allowed */
    const struct credentials *credentials;
    struct name_list allow_names;
    size_t handshakes_per_source; /* under way at once */
    size_t handshakes_per_second; /* also per source */
    mono_ms handshake_timeout;
    mono_ms idle_timeout; /* DTLS over UDP */
    const struct sctp_tuning *sctp;
    struct bytes properties; /* Kafka's; see base/properties.h */
    bool observes;           /* it must leave a topic as it is, for those who read it in earnest */
    const struct receiver_events *events;
    void *owner;
    uint64_t revision; /* the receiver's own */
};

struct receiver {
    /* Delivers what has already arrived, closes every connection, and frees the receiver. */
    void (*close)(struct receiver *receiver);
    /* Datagrams that the kernel dropped for want of buffer space. May be NULL. */
    uint64_t (*kernel_drops)(struct receiver *receiver);

    struct receiver_settings *settings;
    struct admission *admission; /* NULL without connections */

    /* NULL but for a topic. The first takes no more messages, and goes on committing; the second adds to the
     * report. */
    void (*halt)(struct receiver *receiver);
    void (*report)(struct receiver *receiver, struct topic_report *report);
};

/* Binds at once. NULL with the cause. */
struct receiver *receiver_open(struct ev_loop *loop, const struct receiver_settings *settings,
                               struct problem *problem);

/* The socket stays, so its URL and SCTP settings must be equal. Then call receiver_recheck until it gives
 * false: each call judges one connected peer again. */
void receiver_update(struct receiver *receiver, const struct receiver_settings *settings);
bool receiver_recheck(struct receiver *receiver);

struct link_settings {
    const struct url *url;
    const struct credentials *credentials;
    const char *name; /* that the collector's certificate must carry; empty for each broker's own */
    const struct sctp_tuning *sctp;
    mono_ms rehandshake;      /* DTLS over UDP: how often; MONO_NEVER for never */
    mono_ms timeout;          /* and how long that may take */
    mono_ms resolve;          /* UDP: how often its name is looked up */
    struct ip_address source; /* to send from; none for any */
    bool source_by_message;   /* UDP: see struct message_info */
    struct {
        mono_ms interval;
        uint64_t size;
    } rotate;
    struct disk *disk;       /* for files */
    struct bytes properties; /* Kafka's */
};

/* Closed until its `open`. NULL without memory. */
struct link *link_new(struct ev_loop *loop, const struct link_settings *settings);

/* For a protected link: takes other credentials for its next sessions, and sets `broken` if they refuse the
 * collector. */
void link_recheck(struct link *link, const struct link_settings *settings);

/* Whether links to the URL use usrsctp, which serves one event loop in a process. */
bool link_needs_one_loop(const struct url *url);

/* Whether links to the URL need CAP_NET_RAW here. Logs that they do, in the name of `who`; fails, with
 * the ways out, if the process lacks it. */
MUST_USE bool link_prepare(const struct url *url, const char *who, bool *needs_raw, struct problem *problem);

/* The same for sending from the addresses of a prefix or, without one, of exporters. */
MUST_USE bool link_prepare_source(struct prefix prefix, const char *who, bool *needs_raw,
                                  struct problem *problem);

/* After the last receiver and link: runs the loop, for at most a few seconds, until they have said goodbye.
 */
void transports_finish(struct ev_loop *loop);

/* What each transport fills in. */
typedef struct receiver *listen_fn(struct ev_loop *loop, const struct receiver_settings *settings,
                                   struct problem *problem);
typedef struct link *link_fn(struct ev_loop *loop, const struct link_settings *settings);
typedef void recheck_fn(struct link *link, const struct credentials *credentials);

recheck_fn stream_link_recheck, dtls_link_recheck, sctp_link_recheck, kafka_link_recheck;
listen_fn udp_listen, stream_listen, dtls_listen, sctp_listen, kafka_listen;
link_fn udp_link, stream_link, dtls_link, sctp_link, file_link, kafka_link;
void sctp_finish(struct ev_loop *loop);

/* For transports: applies `allow`, and reports a refusal. */
bool receiver_admits(const struct receiver_settings *settings, const struct endpoint *from);

/* A proxy without a backend, or a listener at its limit, accepts and then closes at once; its kernel
 * would acknowledge records meanwhile. */
enum { LINK_SETTLE_MS = 50 };

/* For transports: marks the link broken, unless it is already. */
PRINTF_LIKE(2) void link_break(struct link *link, const char *format, ...);
