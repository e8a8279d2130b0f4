/* The peer of a TLS or DTLS session: its names, whether it is accepted, and why the session failed. */
#pragma once

#include "weir/transport/link_settings.h"
#include "weir/transport/receiver.h"
#include "weir/transport/tls/credentials.h"

struct tls_peer {
    const struct name_list *allowed; /* for a listener: the names that an exporter may have */
    const char *expected;            /* for a link: the name that the collector must have */

    SSL *ssl;                        /* the transport owns it */
    struct credentials *credentials; /* a reference to those that `ssl` was made with */
    uint64_t trust_hash;             /* of the credentials that the peer was last verified with */
    int64_t handshake_bytes;         /* what OpenSSL has allocated in tls_handshake and not freed */

    struct buffer names; /* from the certificate, laid out as in struct peer */
    bool refused;        /* the session has failed, and the next two members say why */
    enum refusal refusal;
    struct buffer detail;
};

/* Returns a new server session that verifies its peer against `allow_names`, and records the outcome in
 * `tls_peer`. Neither `tls_peer` nor `settings` may move while the session exists. The caller frees the
 * session with SSL_free. Returns NULL if memory runs out. */
SSL *tls_peer_accept(struct tls_peer *tls_peer, const struct receiver_settings *settings, bool dtls);

/* Returns a new client session whose peer must have the name settings->name. It is otherwise like
 * tls_peer_accept. */
SSL *tls_peer_connect(struct tls_peer *tls_peer, const struct link_settings *settings, bool dtls);

/* Frees what `tls_peer` holds. Call it after SSL_free. */
void tls_peer_free(struct tls_peer *tls_peer);

/* Verifies the peer again, with the current names and the given credentials. If that fails, `tls_peer` says
 * why. Dates are not checked, because a reload should not end a session merely because time has passed.
 * Returns true if there is no session. */
MUST_USE bool tls_peer_recheck(struct tls_peer *tls_peer, const struct credentials *credentials);

/* Records why the session fails, unless a reason is recorded already. */
void tls_peer_refuse(struct tls_peer *tls_peer, enum refusal reason, const char *detail);

enum tls_status { TLS_DONE, TLS_WANTS_READ, TLS_WANTS_WRITE, TLS_CLOSED, TLS_FAILED };

/* Interprets the `result` of an SSL call. Call tls_clear_errors before that SSL call. After TLS_CLOSED or
 * TLS_FAILED, `tls_peer` says why. */
enum tls_status tls_status(SSL *ssl, int result, struct tls_peer *tls_peer);

/* Clears errno and this thread's OpenSSL error queue, so that tls_status sees no old error. */
void tls_clear_errors(void);

/* Continues the handshake as far as it can go without waiting, and measures the memory that this takes. */
enum tls_status tls_handshake(struct tls_peer *tls_peer);

/* Estimates the bytes that a session holds during its handshake. Returns 0 if there is no session. */
size_t tls_handshake_memory(const struct tls_peer *tls_peer);

/* Sends a close_notify alert if the socket has room, and does not wait for an answer. Do not call it after
 * TLS_FAILED. */
void tls_send_close_notify(SSL *ssl);

/* Breaks the link with the reason that `tls_peer` has recorded. `in_handshake` only changes the wording. */
void tls_peer_break_link(struct tls_peer *tls_peer, struct link *link, bool in_handshake);

/* Breaks the link if tls_peer_recheck fails. */
void tls_peer_recheck_link(struct tls_peer *tls_peer, const struct credentials *credentials,
                           struct link *link);

/* Returns the reason for a refusal that matches one of OpenSSL's X509_V_ERR codes. */
enum refusal refusal_for(int error);

/* Checks the names of a certificate outside a tls_peer, for a session that another library runs. The
 * certificate must have the name `expected` or, if that is NULL, one that `allowed` permits. Any thread may
 * call it. */
MUST_USE bool certificate_check_names(X509 *certificate, const char *expected,
                                      const struct name_list *allowed, struct problem *problem);
