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

/* Why a transport dropped a message of a connected peer: the message was too long, or its DTLS record could
 * not be decrypted and verified. */
enum discard { DISCARD_TOO_LONG, DISCARD_BAD_RECORD };

/* The calls that a receiver makes to its owner, on the thread of its event loop. `owner` is
 * receiver_settings.owner, and `connection` is what `opened` returned. The data is valid only during the
 * call. No event may free the receiver. */
struct receiver_events {
    /* Comes before each batch of the calls below, and before each call outside a batch. The owner reads the
     * clock here, so that it need not do so for each message. */
    void (*wake)(void *owner);
    /* Delivers a message that belongs to no connection. */
    void (*datagram)(void *owner, const struct endpoint *from, struct bytes message);
    /* Reports a peer that is connected and verified. Returns the owner's state for the connection, or NULL to
     * close it. */
    void *(*opened)(void *owner, const struct peer *peer);
    /* Delivers the next bytes of a stream, which may end inside a message. Returns false to close the
     * connection. */
    bool (*received)(void *connection, struct bytes data);
    /* Delivers one message of a transport that keeps message boundaries. `stream` is the SCTP stream, or
     * 0. */
    void (*message)(void *connection, uint16_t stream, struct bytes message);
    /* Reports that the transport dropped a message. The connection stays open. */
    void (*discarded)(void *connection, enum discard reason);
    /* Reports how many bytes the transport holds for the connection's unfinished messages. Returns false to
     * close the connection. */
    bool (*partial)(void *connection, size_t bytes);
    /* Reports the end of a connection that `opened` accepted. It is the last event of that connection. `why`
     * is NULL after an orderly close by either side. */
    void (*closed)(void *connection, const char *why);
    /* Reports that a peer was refused. `detail` may be empty. It may also hold text from the peer, so escape
     * it for the log. */
    void (*refused)(void *owner, const struct endpoint *from, enum refusal reason, const char *detail);
};

/* Everything that the settings point to must last until the receiver is closed or is given other settings. */
struct receiver_settings {
    const char *name; /* for the log: "listener routers" */
    const struct url *url;
    bool ipv6_only;                   /* another listener has the same port on IPv4 */
    bool proxy_protocol;              /* each connection or datagram starts with a PROXY header */
    struct reuseport_group reuseport; /* not for SCTP */
    /* The addresses that may send, or NULL for all. Behind a proxy, this applies to the proxy's address. */
    const struct address_set *allow;
    const struct credentials *credentials; /* NULL without TLS or DTLS */
    struct name_list allow_names;
    size_t handshakes_per_source; /* the most that one address may have under way */
    size_t handshakes_per_second; /* the most that one address may start */
    mono_ms handshake_timeout;
    mono_ms idle_timeout; /* for DTLS over UDP only */
    const struct sctp_tuning *sctp;
    struct bytes properties; /* for Kafka only; see base/network/properties.h */
    /* For Kafka only. The receiver commits nothing, so that it does not disturb the topic's real
     * consumers. */
    bool observes;
    const struct receiver_events *events;
    const struct commit_ops *commit; /* used by a broker only; see broker.h */
    void *owner;
    uint64_t revision; /* counts the calls of receiver_update; the owner leaves it 0 */
};

/* The part that all receivers have in common. Each transport makes it the first member of its own struct. */
struct receiver {
    /* Delivers what has already arrived, closes every connection, and frees the receiver. */
    void (*close)(struct receiver *receiver);
    /* Returns how many datagrams the kernel has dropped because the socket's buffer was full. May be NULL. */
    uint64_t (*kernel_drops)(struct receiver *receiver);

    struct receiver_settings *settings; /* the receiver's own copy */
    struct admission *admission;        /* NULL if the transport has no connections */

    /* Makes a broker's receiver take no more messages, while it goes on committing. NULL for other
     * transports. */
    void (*halt)(struct receiver *receiver);
    /* Adds the state of a broker's receiver to `report`. NULL for other transports. */
    void (*report)(struct receiver *receiver, struct topic_report *report);
};

/* Gives a receiver other settings. Its socket stays, so the URL and the SCTP settings must not change.
 * Afterwards, call receiver_recheck until it returns false. */
void receiver_update(struct receiver *receiver, const struct receiver_settings *settings);

/* Checks one connected peer against the settings from receiver_update, and disconnects the peer if they
 * refuse it. Returns false if no peer was left to check. One call does little work, so the caller can serve
 * its loop in between. */
bool receiver_recheck(struct receiver *receiver);

/* For transports: returns whether `allow` permits the address. If not, it has reported the refusal. */
bool receiver_admits(const struct receiver_settings *settings, const struct endpoint *from);
