/* A one-to-one SCTP socket, provided by either of two stacks: the kernel or usrsctp. The headers of the two
 * stacks conflict, so each has its own source file behind this interface. A socket is used only from the
 * event loop that it was opened for. */
#pragma once

#include "weir/transport/net/socket.h"
#include "weir/transport/receiver.h"

enum sctp_item_kind {
    SCTP_ITEM_NONE,            /* there is nothing more to read at the moment */
    SCTP_ITEM_DATA,            /* a message, or a fragment of one */
    SCTP_ITEM_UP,              /* the association is established */
    SCTP_ITEM_SEND_FAILED,     /* our message was abandoned, or unacknowledged at the association's end */
    SCTP_ITEM_PARTIAL_ABORTED, /* the peer abandoned the message whose first fragments we have */
    SCTP_ITEM_RESTART,         /* the peer has started a new association from the same ports */
    SCTP_ITEM_OTHER,           /* a notification that needs no action */
    SCTP_ITEM_END,             /* the association has ended; the socket's `ending` says how */
};

/* The result of one read from a socket: data or a notification. */
struct sctp_item {
    enum sctp_item_kind kind;
    struct bytes data;
    bool complete;    /* the data is the last fragment of its message */
    uint16_t stream;  /* the data's stream; for SCTP_ITEM_UP, how many streams we may send on */
    uint32_t context; /* for SCTP_ITEM_SEND_FAILED, the context that the message was sent with */
};

struct sctp_send_options {
    uint16_t stream;
    uint32_t context;     /* the stack returns this number if the message fails */
    uint32_t lifetime_ms; /* the stack may abandon the message after this time; 0 for never */
    bool ack_at_once;     /* asks the peer not to delay its acknowledgement */
};

/* What the stack still holds for an association. */
struct sctp_backlog {
    size_t bytes;       /* sent and not acknowledged, including the stack's overhead */
    bool window_closed; /* the peer says that it has no room */
    uint64_t abandoned; /* messages abandoned so far; 0 if the stack reports each of them */
    size_t behind_gap;  /* received bytes that wait for a missing chunk; 0 if the kernel holds them */
};

/* How an association has ended. The order matters, because the code compares these values. */
enum sctp_ending {
    SCTP_ALIVE,
    SCTP_PEER_CLOSING, /* the peer takes no more messages, and the stack is finishing */
    SCTP_CLOSED_ORDERLY,
    SCTP_LOST,   /* aborted or timed out; the stack has reported each undelivered message */
    SCTP_FAILED, /* nothing is known about the unacknowledged messages */
};

/* The steps, in order, that replace the empty SCTP-AUTH key 0 with key 1. */
enum sctp_key_step {
    SCTP_KEY_ADD,      /* accept key 1 too */
    SCTP_KEY_USE,      /* send with key 1 */
    SCTP_KEY_DROP_OLD, /* stop accepting key 0 */
};
enum { SCTP_KEY_LEN = 64, SCTP_READ_SIZE = 66 << 10 };

struct sctp_socket;

/* The operations that each stack provides. */
struct sctp_ops {
    /* Returns the next waiting association. Otherwise it returns NULL and sets errno: EAGAIN if none is
     * waiting, or another value if, for example, the process has run out of descriptors. */
    struct sctp_socket *(*accept)(struct sctp_socket *listener, struct endpoint *from);
    /* Reads one item. Its data points into `buffer`, which must have SCTP_READ_SIZE bytes. */
    struct sctp_item (*receive)(struct sctp_socket *socket, uint8_t *buffer);
    /* Sends the whole message or nothing. Returns 0 or an error number. After EAGAIN, the socket calls
     * `ready` when there is room. */
    int (*send)(struct sctp_socket *socket, struct bytes message, struct sctp_send_options options);
    /* Fills in `backlog`. Returns false once the association has ended. */
    bool (*backlog)(struct sctp_socket *socket, struct sctp_backlog *backlog);
    /* Returns whether the peer requires SCTP-AUTH for DATA chunks. */
    bool (*peer_authenticates)(struct sctp_socket *socket);
    /* Takes one step of the key change. Only SCTP_KEY_ADD reads `key`, which has SCTP_KEY_LEN bytes. */
    bool (*change_key)(struct sctp_socket *socket, enum sctp_key_step step, const uint8_t *key);
    /* Stops or resumes a listener's calls to `ready`. It also passes the packets that have already arrived to
     * the stack, so that `accept` sees their associations. */
    void (*pause)(struct sctp_socket *listener, bool paused);
    /* Frees the socket. With `orderly` the association is shut down; otherwise it is aborted. */
    void (*close)(struct sctp_socket *socket, bool orderly);
};

struct sctp_socket {
    const struct sctp_ops *ops;
    /* The owner sets this. The event loop calls it when there may be something to accept or to receive, or
     * room to send. */
    void (*ready)(void *owner);
    void *owner;
    /* Each message adds at least this many bytes to the backlog, beyond its own length. */
    size_t message_overhead;
    /* An upper bound on the process memory that the stack has taken for an accepted socket since it began. It
     * stays 0 with the kernel's stack. */
    size_t footprint;
    bool metered; /* the owner sets this to have `ready` called when `footprint` grows */
    enum sctp_ending ending;
    struct label why; /* the cause of the ending, for the log */
};

/* What is needed to open a socket, for a listener or for a link. */
struct sctp_request {
    struct ev_loop *loop;
    const struct url *url;
    const struct sctp_tuning *tuning;
    bool ipv6_only;
    const struct receiver_settings *listener; /* NULL for a link; must outlive the socket */
    struct ip_address source;                 /* a link's own address; length 0 for any */
};

/* Opens a listening socket on the stack that suits the URL and this host. If that is usrsctp over raw IP, it
 * says so in a log line that starts with `who`. On failure, it returns NULL and fills in `problem`. */
struct sctp_socket *sctp_socket_listen(const struct sctp_request *request, const char *who,
                                       struct problem *problem);

/* Starts an association on the stack that suits the URL and this host. `found` holds the addresses of the
 * URL's first host, at least one. Where only one of several addresses can be used, `address_index` selects
 * it, modulo their number. On failure, it returns NULL and fills in `problem`. */
struct sctp_socket *sctp_socket_connect(const struct sctp_request *request, const struct address_list *found,
                                        size_t address_index, struct problem *problem);

/* Returns whether the kernel lets this process open SCTP sockets. */
bool kernel_sctp_exists(void);

/* Does the work of sctp_socket_listen with the kernel's stack (sctp_kernel.c). */
struct sctp_socket *kernel_sctp_listen(const struct sctp_request *request, struct problem *problem);

/* Does the work of sctp_socket_connect with the kernel's stack. All `addresses` belong to one multi-homed
 * peer. */
struct sctp_socket *kernel_sctp_connect(const struct sctp_request *request,
                                        const struct address_list *addresses, struct problem *problem);

/* Does the work of sctp_socket_listen with usrsctp (sctp_user.c). */
struct sctp_socket *user_sctp_listen(const struct sctp_request *request, struct problem *problem);

/* Does the work of sctp_socket_connect with usrsctp, which uses a single path to the peer. */
struct sctp_socket *user_sctp_connect(const struct sctp_request *request, const union socket_address *address,
                                      struct problem *problem);
