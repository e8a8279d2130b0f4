/* Sends and receives whole messages over one SCTP socket, in the clear or under DTLS (RFC 6083). Both the
 * receiver and the link use it. It joins the fragments of a message, runs the DTLS handshake, and changes the
 * SCTP-AUTH key. */
#pragma once

#include "transport/sctp/sctp_socket.h"
#include "transport/tls/dtls_session.h"
#include "weir/transport/link_settings.h"
#include "weir/transport/receiver.h"

enum association_event {
    ASSOCIATION_IDLE,        /* there is nothing more to read at the moment */
    ASSOCIATION_ESTABLISHED, /* messages may flow; with DTLS, the handshake is complete */
    ASSOCIATION_MESSAGE,     /* a whole message has arrived */
    ASSOCIATION_TOO_LONG,    /* a message was discarded because it exceeds 65535 bytes */
    ASSOCIATION_BAD_RECORD,  /* a DTLS record was discarded because it is not authentic */
    ASSOCIATION_SEND_FAILED, /* the stack could not deliver one of our messages */
    ASSOCIATION_RESTARTED,   /* the peer began a new session on this socket; never with DTLS */
    ASSOCIATION_CLOSED,      /* the peer closed the association in order */
    ASSOCIATION_FAILED,      /* session.tls_peer holds the cause */
    ASSOCIATION_PROGRESS,    /* something happened that needs no action; call again */
};

/* SCTP-AUTH starts with the empty key, and moves to a key that is derived from the DTLS master secret. */
enum key_state {
    KEY_EMPTY,       /* only the empty key exists */
    KEY_ADDED,       /* we accept both keys, and send with the empty key */
    KEY_IN_USE,      /* we accept both keys, and send with the derived key */
    KEY_OLD_DROPPED, /* only the derived key exists */
};

struct association {
    /* This must be the first member, because the DTLS callback casts it to the association. Its tls_peer
     * holds the cause of a failure, also without DTLS. */
    struct dtls_session session;
    struct ev_loop *loop;
    struct sctp_socket *socket;               /* NULL once the association is closed */
    const struct receiver_settings *listener; /* set if we accepted the association, else NULL */
    const struct link_settings *link;         /* set if we started the association, else NULL */
    bool secure;                              /* it uses DTLS */
    bool established;
    uint16_t streams; /* how many streams we may send on */

    struct buffer partial; /* the fragments so far of an incomplete message */
    bool too_long;         /* that message is being discarded */

    struct buffer dtls_records; /* made by DTLS, and not yet taken by the socket */
    enum key_state key;
    mono_ms all_acked_since; /* when the backlog was first seen empty, or 0 */
    ev_timer retry;          /* runs while DTLS records or a key change must wait */
};

/* Holds the message that association_next returns. The associations of one receiver share these buffers. */
struct association_buffers {
    uint8_t wire[SCTP_READ_SIZE];    /* what the socket delivered */
    uint8_t plain[DTLS_MESSAGE_MAX]; /* what DTLS decrypted */
};

/* Takes ownership of `socket`. Exactly one of `listener` and `link` is set, and it must outlive the
 * association. Each time the socket calls `ready`, call association_next until it returns
 * ASSOCIATION_IDLE. */
void association_init(struct association *association, struct ev_loop *loop, struct sctp_socket *socket,
                      const struct receiver_settings *listener, const struct link_settings *link);

/* Reads the next event, and sends any DTLS records that are waiting. For ASSOCIATION_MESSAGE, `item` holds
 * the message and its stream; the message is valid until `buffers` is used again. For
 * ASSOCIATION_SEND_FAILED, `item` holds the context of the message that failed. */
enum association_event association_next(struct association *association, struct association_buffers *buffers,
                                        struct sctp_item *item);

/* Estimates the bytes of memory that the association holds during its DTLS handshake. */
size_t association_memory(const struct association *association);

/* Sends the whole message or nothing. Returns 0 or an error number, like `send` in struct sctp_ops. */
int association_send(struct association *association, struct bytes message, struct sctp_send_options options);

/* Closes the socket and frees the buffers. With `orderly`, it ends DTLS and SCTP by their shutdown
 * procedures; otherwise it aborts. It does nothing if the association is closed already, or is all zeros. */
void association_close(struct association *association, bool orderly);
