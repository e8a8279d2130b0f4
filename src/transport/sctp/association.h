/* Whole messages over an SCTP socket, in the clear or under DTLS by RFC 6083. Both roles use it. */
#pragma once

#include "transport/sctp/sctp_socket.h"
#include "transport/tls/dtls_session.h"
#include "weir/transport/link_settings.h"
#include "weir/transport/receiver.h"

enum association_event {
    ASSOCIATION_IDLE, /* nothing more for now */
    ASSOCIATION_ESTABLISHED,
    ASSOCIATION_MESSAGE,
    ASSOCIATION_TOO_LONG,
    ASSOCIATION_BAD_RECORD,
    ASSOCIATION_SEND_FAILED,
    ASSOCIATION_RESTARTED, /* without DTLS: the same socket, but a new session */
    ASSOCIATION_CLOSED,    /* in order */
    ASSOCIATION_FAILED,    /* the identity says why */
    ASSOCIATION_PROGRESS,  /* something happened that needs nothing of the caller */
};

/* SCTP-AUTH starts under the empty key, and moves to one derived from the DTLS master secret. */
enum key_state { KEY_EMPTY, KEY_ADDED, KEY_IN_USE, KEY_OLD_DROPPED };

struct association {
    struct dtls_session session; /* its identity is used without DTLS too, for the cause of a failure */
    struct ev_loop *loop;
    struct sctp_socket *socket;
    const struct receiver_settings *listener; /* one of these two is set */
    const struct link_settings *link;
    bool secure, established;
    uint16_t streams; /* that we may send on */

    struct buffer partial; /* the start of a message that arrives in pieces */
    bool too_long;

    struct buffer dtls_records; /* that DTLS has made and the socket has not taken */
    enum key_state key;
    mono_ms all_acked_since;
    ev_timer retry;
};

struct association_buffers {
    uint8_t wire[SCTP_READ_SIZE];
    uint8_t plain[DTLS_MESSAGE_MAX];
};

/* Takes over the socket, whose `ready` is the cue to call association_next until it is quiet. */
void association_init(struct association *association, struct ev_loop *loop, struct sctp_socket *socket,
                      const struct receiver_settings *listener, const struct link_settings *link);

/* `item` has the message and its stream, or the context of the failed send; valid until the next call. */
enum association_event association_next(struct association *association, struct association_buffers *buffers,
                                        struct sctp_item *item);

/* About the bytes that it holds, while it is in its handshake. */
size_t association_memory(const struct association *association);

/* Returns an error number, as the socket's `send` does. */
int association_send(struct association *association, struct bytes message, struct sctp_send_options options);
void association_close(struct association *association, bool orderly);
