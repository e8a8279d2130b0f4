/* The reasons for which a listener refuses a peer before that peer has a session. */
#pragma once

/* Each row has the name in the enum, the label of the counter, and the words for the log. */
#define REFUSAL_REASONS(X)                                                                     \
    X(ADDRESS, "address_not_allowed", "its address is not allowed (allow)")                    \
    X(NO_CERTIFICATE, "no_certificate", "it showed no certificate")                            \
    X(UNKNOWN_CA, "unknown_ca", "its certificate is from an unknown CA")                       \
    X(EXPIRED, "expired", "its certificate has expired")                                       \
    X(REVOKED, "revoked", "its certificate is revoked")                                        \
    X(CRL, "crl_unusable", "its certificate cannot be checked for revocation (crl)")           \
    X(NOT_YET_VALID, "not_yet_valid", "its certificate is not yet valid")                      \
    X(BAD_CERTIFICATE, "bad_certificate", "its certificate is not acceptable")                 \
    X(NAME, "name_not_allowed", "the name in its certificate is not allowed")                  \
    X(PLAINTEXT, "plaintext", "it sent plain IPFIX or NetFlow to a protected port")            \
    X(NO_SESSION, "no_session",                                                                \
      "it sent DTLS records of a session that weir does not have, and must shake hands again") \
    X(TIMEOUT, "handshake_timeout", "it did not finish its handshake in time")                 \
    X(HANDSHAKE_LIMIT, "handshake_limit", "it starts too many handshakes (limits)")            \
    X(PROXY_HEADER, "proxy_header", "it sent no valid PROXY v2 header (proxy_protocol)")       \
    X(SESSION_LIMIT, "session_limit", "there is no room for another session (limits)")         \
    X(HANDSHAKE, "handshake_failed", "the handshake failed")

enum refusal {
#define X(name, label, text) REFUSAL_##name,
    REFUSAL_REASONS(X)
#undef X
        REFUSAL_COUNT
};

/* Returns the reason's label in the metrics and the status, such as "unknown_ca". */
const char *refusal_label(enum refusal reason);

/* Returns the reason in words for the log, such as "its certificate has expired". */
const char *refusal_text(enum refusal reason);
