/* A one-to-one SCTP socket, from the kernel or from usrsctp. Their headers clash, so each lives in a file
 * of its own behind this interface. */
#pragma once

#include "weir/transport/net/socket.h"
#include "weir/transport/receiver.h"

enum sctp_item_kind {
    SCTP_ITEM_NONE, /* nothing more for now */
    SCTP_ITEM_DATA,
    SCTP_ITEM_UP,
    SCTP_ITEM_SEND_FAILED, /* a message was abandoned, or was still unacknowledged when the association ended
                            */
    SCTP_ITEM_PARTIAL_ABORTED, /* the peer abandoned the message that we have the start of */
    SCTP_ITEM_RESTART,         /* the peer has started afresh from the same ports */
    SCTP_ITEM_OTHER,
    SCTP_ITEM_END, /* see `ending` */
};

struct sctp_item {
    enum sctp_item_kind kind;
    struct bytes data;
    bool complete;    /* the data ends its message */
    uint16_t stream;  /* of the data; for SCTP_ITEM_UP, how many we may send on */
    uint32_t context; /* of the message that failed */
};

struct sctp_send_options {
    uint16_t stream;
    uint32_t context;
    uint32_t lifetime_ms; /* 0: reliable */
    bool ack_at_once;     /* ask for an acknowledgement at once */
};

struct sctp_backlog {
    size_t bytes;       /* not acknowledged, with the stack's overhead */
    bool window_closed; /* the peer says that it is full */
    uint64_t abandoned; /* messages so far, where the stack does not name each of them; else 0 */
    size_t behind_gap;  /* bytes that have come in and wait behind a gap, if they are in this process */
};

enum sctp_ending {
    SCTP_ALIVE,
    SCTP_PEER_CLOSING, /* the peer wants no more, and the stack is finishing */
    SCTP_CLOSED_ORDERLY,
    SCTP_LOST,   /* the stack has reported each message that it failed to deliver */
    SCTP_FAILED, /* nothing is known of what was outstanding */
};

enum sctp_key_step { SCTP_KEY_ADD, SCTP_KEY_USE, SCTP_KEY_DROP_OLD };
enum { SCTP_KEY_LEN = 64, SCTP_READ_SIZE = 66 << 10 };

struct sctp_socket;

struct sctp_ops {
    /* NULL, with errno, when nobody is waiting or the process is out of something. */
    struct sctp_socket *(*accept)(struct sctp_socket *listener, struct endpoint *from);
    /* `buffer` has SCTP_READ_SIZE bytes. */
    struct sctp_item (*receive)(struct sctp_socket *socket, uint8_t *buffer);
    /* The whole message or nothing. Returns an error number; after EAGAIN, `ready` follows when there is
     * room. */
    int (*send)(struct sctp_socket *socket, struct bytes message, struct sctp_send_options options);
    /* False once the association is gone. */
    bool (*backlog)(struct sctp_socket *socket, struct sctp_backlog *backlog);
    /* SCTP-AUTH: whether the peer insists on it for data, and the steps from key 0 to key 1. */
    bool (*peer_authenticates)(struct sctp_socket *socket);
    bool (*change_key)(struct sctp_socket *socket, enum sctp_key_step step, const uint8_t *key);
    /* Stops or resumes a listener's calls to `ready`, and brings in what has arrived. */
    void (*pause)(struct sctp_socket *listener, bool paused);
    void (*close)(struct sctp_socket *socket, bool orderly);
};

struct sctp_socket {
    const struct sctp_ops *ops;
    /* Called from the loop when there may be something to accept, to receive, or room to send. */
    void (*ready)(void *owner);
    void *owner;
    size_t message_overhead; /* at least this much of `backlog` for each message is not its bytes */
    /* At most this much of the process's memory has the stack taken for an accepted socket, in all. While the
     * owner sets `metered`, `ready` also follows when it grows. */
    size_t footprint;
    bool metered;
    enum sctp_ending ending;
    struct label why; /* it ended */
};

struct sctp_request {
    struct ev_loop *loop;
    const struct url *url;
    const struct sctp_tuning *tuning;
    bool ipv6_only;
    const struct receiver_settings *listener; /* NULL for a link; must outlive the socket */
    struct ip_address source;                 /* of a link; may be none */
};

/* These choose the stack. A listener logs it if that is usrsctp over raw IP, in the name of `who`. */
struct sctp_socket *sctp_socket_listen(const struct sctp_request *request, const char *who,
                                       struct problem *problem);

/* `found` is what the URL's first host resolves to; `turn` picks among alternatives. */
struct sctp_socket *sctp_socket_connect(const struct sctp_request *request, const struct address_list *found,
                                        size_t address_index, struct problem *problem);

/* sctp_kernel.c */
bool kernel_sctp_exists(void);
struct sctp_socket *kernel_sctp_listen(const struct sctp_request *request, struct problem *problem);
struct sctp_socket *kernel_sctp_connect(const struct sctp_request *request,
                                        const struct address_list *addresses, struct problem *problem);

/* sctp_user.c */
struct sctp_socket *user_sctp_listen(const struct sctp_request *request, struct problem *problem);
struct sctp_socket *user_sctp_connect(const struct sctp_request *request, const union socket_address *address,
                                      struct problem *problem);
