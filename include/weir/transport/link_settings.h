/* The settings from which a transport makes a link to one collector. The link itself is described in
 * base/network/link.h. */
#pragma once

#include "weir/base/network/link.h"
#include "weir/base/network/sctp_tuning.h"
#include "weir/base/network/url.h"

struct credentials;
struct disk;

/* Everything that the settings point to must last as long as the link uses it. */
struct link_settings {
    const struct url *url;
    const struct credentials *credentials; /* NULL without TLS or DTLS */
    /* The name that the collector's certificate must carry. If it is empty, each Kafka broker must show its
     * own host name. */
    const char *name;
    const struct sctp_tuning *sctp;
    mono_ms rehandshake;      /* DTLS over UDP: the time between new handshakes, or MONO_NEVER */
    mono_ms timeout;          /* DTLS over UDP: how long such a handshake may take */
    mono_ms resolve;          /* UDP: the time between look-ups of the collector's name */
    struct ip_address source; /* the address to send from; empty lets the kernel choose */
    bool source_by_message;   /* UDP: each message is sent from its message_info.source */
    struct {
        mono_ms interval;
        uint64_t size;
    } rotate;                /* files: when to start the next one */
    struct disk *disk;       /* files: collects the finished jobs of the link's disk thread */
    struct bytes properties; /* Kafka: see base/network/properties.h */
};

/* The usual value of link->settle. A proxy without a backend, or a listener at its limit, accepts a
 * connection and closes it at once. Its kernel would acknowledge the records sent in between, and they would
 * be lost. */
enum { LINK_SETTLE_MS = 50 };

/* For transports: sets link->broken, and puts the text in link->why. A link that is already broken keeps its
 * first reason. This does not call link->notify. */
PRINTF_LIKE(2) void link_break(struct link *link, const char *format, ...);
