/* A link is the sending end of a transport. Each transport implements this interface and outputs use it, so
 * that outputs need no sockets. One link serves the same collector for its whole life, over any number of
 * transport sessions. */
#pragma once

#include "weir/base/clock.h"
#include "weir/base/network/address.h"
#include "weir/base/network/message_meta.h"
#include "weir/base/problem.h"

enum link_event {
    LINK_OPENED,   /* the session is open, and messages can be sent */
    LINK_WRITABLE, /* the link has room again, after `send` took only some of the messages */
    LINK_RENEWED,  /* a new session has replaced the old one without a gap; it knows no templates */
    LINK_BROKEN,   /* the session failed, and `why` has the cause; the owner must close the link */
};

/* What a transport needs to know about one outgoing message. */
struct message_info {
    uint32_t length;
    uint16_t stream_key; /* only messages with the same key need to stay in order */
    bool expendable;     /* a partly reliable transport may abandon it when its lifetime ends */
    bool has_data;       /* it holds more than templates and options records that are sent again */
    /* The source address to send from, if the link lets each message choose one. On a Kafka link, it is the
     * address of the exporter. */
    struct ip_address source;
    struct message_meta meta;
};

/* Whole messages that follow each other in `data` without gaps. `infos` has one item for each. */
struct message_run {
    const uint8_t *data;
    const struct message_info *infos;
    size_t count;
};

/* How far the transport has come with the messages that it took. */
struct link_progress {
    uint64_t acknowledged; /* bytes of messages that the transport has finished with since the link opened */
    bool answering;        /* the peer's host still responds, even if it accepts no data */
    bool abandoned;        /* the bytes added to `acknowledged` since the last call were given up */
    bool more;             /* call again: further bytes are finished, with a different `abandoned` */
};

struct link;

/* The operations that a transport provides. None of them calls `notify`. A failure inside an operation sets
 * `broken`, which the caller must check. */
struct link_ops {
    /* Starts a session. LINK_OPENED or LINK_BROKEN follows later. The timeout is the caller's job. */
    void (*open)(struct link *link);
    /* Returns how many of the messages the link took. If it did not take all, LINK_WRITABLE follows. */
    size_t (*send)(struct link *link, struct message_run messages);
    /* Reports what became of the messages. It also works on a broken link, until that is closed. */
    struct link_progress (*progress)(struct link *link);
    /* Ends the session; the link can be opened again. Unless `orderly` is set, unacknowledged data is
     * discarded, so that it cannot arrive twice. */
    void (*close)(struct link *link, bool orderly);
    void (*free)(struct link *link);
};

struct link {
    const struct link_ops *ops;

    /* The owner sets these two. `notify` is called from the event loop, and may close the link but must not
     * free it. */
    void (*notify)(void *owner, struct link *link, enum link_event event);
    void *owner;

    /* The transport sets these four. They are valid from LINK_OPENED on. */
    size_t message_size;  /* the preferred maximum size of a message */
    size_t message_limit; /* the size above which a message cannot be sent at all */
    mono_ms settle;       /* how long the peer may take to refuse a session that looks open */
    /* Over UDP, LINK_OPENED does not prove that the peer exists. This is then how long an error may take to
     * come back after a message is sent. It is 0 on other links. */
    mono_ms refusal_wait;

    /* The transport sets these two when it creates the link. */
    bool self_contained;  /* there is no session, so each message must be readable by itself */
    bool partly_reliable; /* expendable messages may be lost, so they must hold only flow records */

    bool broken;
    struct problem why; /* the cause, if `broken` is set */
};
