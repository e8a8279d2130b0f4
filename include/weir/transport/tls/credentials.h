/* The credentials for TLS and DTLS: weir's certificate and key, and the CAs that a peer's certificate must
 * chain to. The files are PEM or DER. */
#pragma once

#include "weir/base/problem.h"

#include <openssl/ssl.h>
#include <stdatomic.h>

enum credential_file {
    CREDENTIAL_CERTIFICATE,
    CREDENTIAL_KEY,
    CREDENTIAL_CA,
    CREDENTIAL_CRL,
    CREDENTIAL_PASSPHRASE,
    CREDENTIAL_FILE_COUNT
};

/* weir warns this many days before a certificate or a CRL expires. */
enum { CREDENTIAL_WARNING_DAYS = 30 };

/* The ciphers for TLS 1.2 and DTLS 1.2, best first, in OpenSSL's notation. */
#define TLS_CIPHERS "ECDHE+AESGCM:ECDHE+CHACHA20:HIGH:!aNULL:!eNULL:!PSK:!SRP"

/* Credentials never change once they are loaded, so any thread may use them. */
struct credentials {
    atomic_size_t references;
    SSL_CTX *tls, *dtls;          /* each serves both clients and servers */
    BIO_METHOD *datagrams;        /* connects OpenSSL to a dtls_session */
    STACK_OF(X509) * authorities; /* all CAs of the file `ca` */
    STACK_OF(X509_CRL) * crls;    /* NULL if revocation is not checked */
    X509_STORE *trust;            /* the topmost of those CAs, and the CRLs */
    uint64_t own_hash;            /* of weir's own chain; shows whether a reload changed it */
    uint64_t trust_hash;          /* the same for the CAs and CRLs */
    /* For each file, the earliest time at which something in it expires, in seconds since 1970, or 0. */
    int64_t expires[CREDENTIAL_FILE_COUNT];
    /* For each file, a warning if something in it will make handshakes fail, or else an empty text. */
    struct problem warnings[CREDENTIAL_FILE_COUNT];
};

/* Reads the files, which blocks, and returns credentials with one reference. The paths of the CRL and the
 * passphrase may be NULL. Returns NULL on failure, and problem->offset is then the credential_file at
 * fault. */
struct credentials *credentials_load(const char *const paths[CREDENTIAL_FILE_COUNT], struct problem *problem);

/* Takes a reference, and returns `credentials`. Accepts NULL. */
struct credentials *credentials_ref(const struct credentials *credentials);

/* Gives up a reference, and frees the credentials with the last one. Accepts NULL. */
void credentials_unref(struct credentials *credentials);

/* Returns whether `authority` is self-signed, or was issued by none of `authorities`. Only such a CA is
 * trusted by itself. */
bool authority_is_topmost(STACK_OF(X509) * authorities, X509 *authority);

/* Returns whether the CRL lists only the changes since its base. OpenSSL must not get such a CRL, because it
 * would take it for a whole one. */
bool crl_is_delta(const X509_CRL *crl);

/* Returns whether any of the CRLs lists the certificate. */
bool certificate_is_revoked(const struct credentials *credentials, X509 *certificate);

/* Runs X509_verify_cert, and returns whether the chain is good and on none of the CRLs. The CAs of `ca` may
 * serve as intermediates, in addition to those that the peer sent. */
bool credentials_verify(const struct credentials *credentials, X509_STORE_CTX *verification);

/* Returns OpenSSL's words for the first error in this thread's error queue, and empties the queue. */
const char *openssl_reason(void);
