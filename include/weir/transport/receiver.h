/* The receiving end of a transport. A listener opens a receiver, which reports what arrives as events. */
#pragma once

#include "weir/base/network/peer.h"
#include "weir/base/network/sctp_tuning.h"
#include "weir/base/network/url.h"
#include "weir/transport/name_list.h"
#include "weir/transport/net/reuseport.h"
#include "weir/transport/refusal.h"

struct commit_ops;
struct credentials;
struct topic_report;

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
};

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
    const struct commit_ops *commit; /* used by a broker only; see broker.h */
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

/* The socket stays, so its URL and SCTP settings must be equal. Then call receiver_recheck until it gives
 * false: each call judges one connected peer again. */
void receiver_update(struct receiver *receiver, const struct receiver_settings *settings);
bool receiver_recheck(struct receiver *receiver);

/* For transports: applies `allow`, and reports a refusal. */
bool receiver_admits(const struct receiver_settings *settings, const struct endpoint *from);
