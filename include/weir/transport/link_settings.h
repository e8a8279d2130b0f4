/* The settings from which a transport makes a link to one collector. base/network/link.h has the link itself.
 */
#pragma once

#include "weir/base/network/link.h"
#include "weir/base/network/sctp_tuning.h"
#include "weir/base/network/url.h"

struct credentials;
struct disk;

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

/* A proxy without a backend, or a listener at its limit, accepts and then closes at once; its kernel
 * would acknowledge records meanwhile. */
enum { LINK_SETTLE_MS = 50 };

/* For transports: marks the link broken, unless it is already. */
PRINTF_LIKE(2) void link_break(struct link *link, const char *format, ...);
