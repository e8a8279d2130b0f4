/* Who the peer of a TLS session is, whether it may be there, and if not, why. */
#pragma once

#include "weir/transport/credentials.h"
#include "weir/transport/transport.h"

struct identity {
    const struct name_list *allowed; /* as a listener */
    const char *expected;            /* as a link */

    struct buffer names; /* as in struct peer */
    bool refused;
    enum refusal refusal;
    struct buffer detail;
};

/* A session that verifies its peer, and records the outcome in `identity`. NULL without memory. */
SSL *identity_accept(struct identity *identity, SSL_CTX *context, const struct name_list *allowed);
SSL *identity_connect(struct identity *identity, SSL_CTX *context, const char *expected);
void identity_free(struct identity *identity);

/* Records why the session fails, unless a reason is there already. */
void identity_refuse(struct identity *identity, enum refusal reason, const char *detail);

enum tls_status { TLS_DONE, TLS_WANTS_READ, TLS_WANTS_WRITE, TLS_CLOSED, TLS_FAILED };

/* What an SSL call's result means. After TLS_CLOSED or TLS_FAILED, the identity says why. Empty the
 * error queue and errno with tls_prepare before the call. */
enum tls_status tls_status(SSL *ssl, int result, struct identity *identity);
void tls_prepare(void);

/* Breaks the link with the identity's account of the failure. */
void identity_break_link(struct identity *identity, struct link *link, bool in_handshake);

/* Whether a name from a certificate fits an entry of allow_names: the same name, "*." and the name
 * without its first label, or "any". */
bool name_is_allowed(const char *name, const char *pattern);
