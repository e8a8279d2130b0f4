/* Who the peer of a TLS session is, whether it may be there, and if not, why. */
#pragma once

#include "weir/transport/link_settings.h"
#include "weir/transport/receiver.h"
#include "weir/transport/tls/credentials.h"

struct tls_peer {
    const struct name_list *allowed; /* as a listener */
    const char *expected;            /* as a link */

    SSL *ssl;
    struct credentials *credentials; /* those of `ssl`, kept for as long as it lasts */
    uint64_t trust_hash;             /* that the peer was last verified under */
    int64_t handshake_bytes;         /* that OpenSSL has taken in tls_shake, and kept */

    struct buffer names; /* as in struct peer */
    bool refused;
    enum refusal refusal;
    struct buffer detail;
};

/* A TLS or DTLS session that verifies its peer, and records the outcome in `identity`. NULL without memory.
 */
SSL *tls_peer_accept(struct tls_peer *tls_peer, const struct receiver_settings *settings, bool dtls);
SSL *tls_peer_connect(struct tls_peer *tls_peer, const struct link_settings *settings, bool dtls);

/* After the session has been freed. */
void tls_peer_free(struct tls_peer *tls_peer);

/* Verifies the peer again, under the names and credentials that hold now; if it fails, the identity says why.
 * Dates are left out: their passing is no reason for a reload to cut a session. True without a session. */
MUST_USE bool tls_peer_recheck(struct tls_peer *tls_peer, const struct credentials *credentials);

/* Records why the session fails, unless a reason is there already. */
void tls_peer_refuse(struct tls_peer *tls_peer, enum refusal reason, const char *detail);

enum tls_status { TLS_DONE, TLS_WANTS_READ, TLS_WANTS_WRITE, TLS_CLOSED, TLS_FAILED };

/* What an SSL call's result means. After TLS_CLOSED or TLS_FAILED, the identity says why. Empty the
 * error queue and errno with tls_prepare before the call. */
enum tls_status tls_status(SSL *ssl, int result, struct tls_peer *tls_peer);
void tls_clear_errors(void);

/* Takes the session's handshake as far as it can go. */
enum tls_status tls_handshake(struct tls_peer *tls_peer);

/* About the bytes that a session in its handshake holds; 0 without one. */
size_t tls_handshake_memory(const struct tls_peer *tls_peer);

/* Sends close_notify if there is room, and waits for no answer. Not after TLS_FAILED. */
void tls_send_close_notify(SSL *ssl);

/* Breaks the link with the identity's account of the failure. */
void tls_peer_break_link(struct tls_peer *tls_peer, struct link *link, bool in_handshake);

/* Breaks the link if tls_peer_recheck fails. */
void tls_peer_recheck_link(struct tls_peer *tls_peer, const struct credentials *credentials,
                           struct link *link);

/* For sessions that are a library's. The first is for an X509_V_ERR; the second takes a name or else a list.
 */
enum refusal refusal_for(int error);
MUST_USE bool certificate_check_names(X509 *certificate, const char *expected,
                                      const struct name_list *allowed, struct problem *problem);
