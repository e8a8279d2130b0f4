/* What a transport with the trait SCHEME_BROKER needs beyond an ordinary receiver.
 *
 * A broker keeps its messages until the reader commits them. So the reader can pause while the outputs are
 * full, and must not commit a message before its records are safe. Kafka is the only such transport. */
#pragma once

#include "weir/base/network/message_meta.h"
#include "weir/base/network/url.h"

/* The owner of a broker's receiver provides these operations. Each gets receiver_settings.owner. */
struct commit_ops {
    /* Returns whether the outputs have room for one more message. The receiver pauses while they do not. */
    bool (*has_room)(void *owner);
    /* Hands over one message. `exporter` has no address if the message does not name its exporter. */
    void (*message)(void *owner, const struct ip_address *exporter, struct message_meta meta,
                    struct bytes message);
    /* Reports that the next message may not follow the last one. With `afresh`, the receiver goes back to
     * what it has committed, and every commit ID issued so far is void. */
    void (*jumped)(void *owner, bool afresh);
    /* Returns a commit ID that stands for all messages so far. It may equal the previous ID. With `urgent`,
     * aggregate steps end their interval now, so that they do not delay the commit. */
    uint64_t (*issue_id)(void *owner, bool urgent);
    /* Returns the highest commit ID whose records, and all earlier records, are safe. */
    uint64_t (*cleared_id)(void *owner);
    /* Returns whether records were lost. No further ID is cleared then, and the receiver must read again
     * from its last commit. */
    bool (*must_reread)(void *owner);
};

/* The state of a broker's receiver, for the status. */
struct topic_report {
    uint64_t partitions;
    uint64_t lag; /* in messages */
    bool paused;
    struct problem trouble; /* why the receiver cannot read; empty if it can */
};

/* The settings of a broker's client that can be checked without a connection. */
struct broker_settings {
    const struct url *url;
    bool consumes;                         /* true for a listener, false for an output */
    struct bytes properties;               /* see base/network/properties.h */
    const struct credentials *credentials; /* NULL without TLS */
};
