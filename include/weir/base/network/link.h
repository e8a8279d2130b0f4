/* The sending end of a transport, as its users see it. Transports implement it; outputs use it, and
 * so stay free of sockets. One link serves one collector for good, through many sessions. */
#pragma once

#include "weir/base/clock.h"
#include "weir/base/network/address.h"
#include "weir/base/network/message_meta.h"
#include "weir/base/problem.h"

enum link_event {
    LINK_OPENED,
    LINK_WRITABLE,
    LINK_RENEWED, /* a fresh session has replaced the old one without a gap, and knows no template */
    LINK_BROKEN,  /* see `why`; the owner must close the link */
};

struct message_info {
    uint32_t length;
    uint16_t stream_key; /* only messages of one lane need to stay in order */
    bool expendable;     /* a transport with a lifetime for data may give up on it */
    bool has_data;       /* not just templates and remembered options */
    struct ip_address
        source; /* to send it from, if the link lets each message choose; in a topic, its exporter */
    struct message_meta meta;
};

/* Whole messages, end to end. */
struct message_run {
    const uint8_t *data;
    const struct message_info *infos;
    size_t count;
};

struct link_progress {
    uint64_t acknowledged; /* bytes of messages, since the link opened, that the transport is done with */
    bool answering;        /* the peer's host still responds, even if it takes nothing */
    bool abandoned;        /* it gave up on the bytes since the last call */
    bool more;             /* ask again: further bytes are done with, but fared otherwise */
};

struct link;

/* No operation calls `notify`: a failure inside one sets `broken`, for the caller to check. */
struct link_ops {
    /* Starts a session; LINK_OPENED or LINK_BROKEN follows. The caller times it out. */
    void (*open)(struct link *link);
    /* Returns how many messages it took. After fewer than all, LINK_WRITABLE follows. */
    size_t (*send)(struct link *link, struct message_run messages);
    /* Also works on a broken link, until it is closed. */
    struct link_progress (*progress)(struct link *link);
    /* Unless `orderly`, what is not acknowledged is discarded, so that it cannot arrive twice. */
    void (*close)(struct link *link, bool orderly);
    void (*free)(struct link *link);
};

struct link {
    const struct link_ops *ops;

    /* Set by the owner, and called from the event loop. It may close the link but not free it. */
    void (*notify)(void *owner, struct link *link, enum link_event event);
    void *owner;

    /* Set by the transport, and valid from LINK_OPENED on. */
    size_t message_size;  /* the largest message that travels well */
    size_t message_limit; /* the largest that travels at all */
    mono_ms settle;       /* how long the peer may take to refuse a session that looks open */
    mono_ms refusal_wait; /* if LINK_OPENED shows nothing: how long an error may take to answer a message;
                             else 0 */

    bool self_contained;  /* set for good: it has no session, so each message must be readable alone */
    bool partly_reliable; /* expendable messages must hold nothing else */

    bool broken;
    struct problem why;
};
