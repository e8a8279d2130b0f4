/* A DTLS session without a socket. The owner hands datagrams in, and gets datagrams out through a callback.
 * Both UDP and SCTP use it; Debian's OpenSSL has no SCTP BIO of its own. */
#pragma once

#include "transport/tls/tls_peer.h"
#include "weir/transport/link_settings.h"
#include "weir/transport/receiver.h"

#include <ev.h>

enum {
    DTLS_HEADER_LEN = 13,     /* of a record */
    DTLS_MESSAGE_MAX = 16384, /* the most plain text that a record holds */
    DTLS_COOKIE_KEY_LEN = 32,
};

/* The content type, which is the first byte of a record. */
enum dtls_content { DTLS_CHANGE_CIPHER = 20, DTLS_ALERT = 21, DTLS_HANDSHAKE = 22, DTLS_DATA = 23 };

/* Returns the length of the DTLS record that `data` starts with, or 0 if it does not start with a whole
 * record. */
size_t dtls_record_length(struct bytes data);

struct dtls_session {
    /* The owner sets `loop` and `emit` before dtls_accept or dtls_connect. */
    struct ev_loop *loop; /* NULL over a reliable transport, where DTLS must not retransmit */
    /* Must send or copy the datagram, which is valid only during the call. */
    void (*emit)(struct dtls_session *session, struct bytes datagram);
    /* A listener that asks for cookies also sets these two. The key has DTLS_COOKIE_KEY_LEN bytes. */
    const uint8_t *cookie_key;
    struct endpoint peer;

    SSL *ssl;
    struct tls_peer tls_peer;
    struct bytes input; /* the datagram that OpenSSL reads next */
    ev_timer retransmit;
};

/* For credentials_load: sets up the DTLS context and the BIO method of new credentials. Returns false if
 * memory runs out. */
MUST_USE bool dtls_init_credentials(struct credentials *credentials);

/* Starts a session as the server. `mtu` is the size of the largest datagram to emit. The session must not
 * move in memory afterwards. Returns false if memory runs out. */
MUST_USE bool dtls_accept(struct dtls_session *session, const struct receiver_settings *settings, size_t mtu);

/* Starts a session as the client, and is otherwise like dtls_accept. The first dtls_shake emits the
 * ClientHello. */
MUST_USE bool dtls_connect(struct dtls_session *session, const struct link_settings *settings, size_t mtu);

/* Returns true if the ClientHello has a valid cookie. The handshake then continues with dtls_shake and an
 * empty datagram. Otherwise it answers with a cookie and keeps no state, so the session can serve another
 * peer. */
MUST_USE bool dtls_check_cookie(struct dtls_session *session, struct bytes datagram);

/* Continues the handshake with `datagram`, which may be empty, and sets the timer for retransmission. */
enum tls_status dtls_shake(struct dtls_session *session, struct bytes datagram);

/* Hands over a datagram for dtls_read. It is not copied, so it must stay valid while it is read. */
void dtls_set_input(struct dtls_session *session, struct bytes datagram);

/* Decrypts the next message into `buffer`, which has room for DTLS_MESSAGE_MAX bytes. Call it until the
 * status is not TLS_DONE. A record that is not authentic yields neither a message nor an error. */
enum tls_status dtls_read(struct dtls_session *session, uint8_t *buffer, size_t *length);

/* Encrypts one message as one record, and emits it. Returns false on failure; session->tls_peer says why. */
MUST_USE bool dtls_write(struct dtls_session *session, struct bytes message);

/* Emits a close_notify alert if the session is established, and neither side has closed it yet. */
void dtls_say_goodbye(struct dtls_session *session);

/* Frees what the session holds, and emits nothing. It accepts a session that was never started. The members
 * that the owner has set stay as they are. */
void dtls_end(struct dtls_session *session);
