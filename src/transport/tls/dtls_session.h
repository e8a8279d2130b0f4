/* DTLS without a socket: datagrams are handed in, and come out through a callback. UDP and SCTP both
 * carry it this way; Debian's OpenSSL has no SCTP BIO of its own. */
#pragma once

#include "transport/tls/tls_peer.h"
#include "weir/transport/link_settings.h"
#include "weir/transport/receiver.h"

#include <ev.h>

enum {
    DTLS_HEADER_LEN = 13,
    DTLS_MESSAGE_MAX = 16384,
    DTLS_COOKIE_KEY_LEN = 32,
};

enum dtls_content { DTLS_CHANGE_CIPHER = 20, DTLS_ALERT = 21, DTLS_HANDSHAKE = 22, DTLS_DATA = 23 };

/* The length of the record that `data` starts with, or 0 if it is no whole record. */
size_t dtls_record_length(struct bytes data);

struct dtls_session {
    /* Set by the owner, before dtls_accept or dtls_connect. */
    struct ev_loop *loop; /* NULL if the carrier is reliable, and nothing is retransmitted */
    void (*emit)(struct dtls_session *session, struct bytes datagram);
    /* Set by a listener that asks for cookies. */
    const uint8_t *cookie_key;
    struct endpoint peer;

    SSL *ssl;
    struct tls_peer tls_peer;
    struct bytes input;
    ev_timer retransmit;
};

/* Completes new credentials. False without memory. */
MUST_USE bool dtls_init_credentials(struct credentials *credentials);

/* `mtu` is the largest datagram. False without memory. */
MUST_USE bool dtls_accept(struct dtls_session *session, const struct receiver_settings *settings, size_t mtu);
MUST_USE bool dtls_connect(struct dtls_session *session, const struct link_settings *settings, size_t mtu);

/* Answers a ClientHello with a cookie, keeping no state. True if it had a valid one: the handshake
 * then goes on from dtls_shake without a datagram. */
MUST_USE bool dtls_check_cookie(struct dtls_session *session, struct bytes datagram);

/* `datagram` may be empty. */
enum tls_status dtls_shake(struct dtls_session *session, struct bytes datagram);

/* Hand a datagram to dtls_set_input, then read until the status is not TLS_DONE. `buffer` has room for
 * DTLS_MESSAGE_MAX bytes. A record that is not authentic yields nothing. */
void dtls_set_input(struct dtls_session *session, struct bytes datagram);
enum tls_status dtls_read(struct dtls_session *session, uint8_t *buffer, size_t *length);

/* One message becomes one record. */
MUST_USE bool dtls_write(struct dtls_session *session, struct bytes message);
void dtls_say_goodbye(struct dtls_session *session);

/* Also for a session that was never started. The owner's members stay. */
void dtls_end(struct dtls_session *session);
