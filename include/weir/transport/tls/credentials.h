/* Our certificate and key, and the CAs that peers must chain to. Files are PEM or DER. */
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

enum { CREDENTIAL_WARNING_DAYS = 30 };

#define TLS_CIPHERS "ECDHE+AESGCM:ECDHE+CHACHA20:HIGH:!aNULL:!eNULL:!PSK:!SRP"

/* They never change once loaded, and any thread may use them. */
struct credentials {
    atomic_size_t references;
    SSL_CTX *tls, *dtls;   /* each for both roles */
    BIO_METHOD *datagrams; /* see dtls_session.h */
    STACK_OF(X509) * authorities;
    STACK_OF(X509_CRL) * crls; /* NULL if revocation is not checked */
    X509_STORE *trust;
    uint64_t own_hash;                      /* of our chain */
    uint64_t trust_hash;                    /* of the CAs and CRLs */
    int64_t expires[CREDENTIAL_FILE_COUNT]; /* for each file, the first end of validity in seconds since 1970;
                                               or 0 */
    /* For each file: a warning if something in it will keep peers out, or else an empty text. */
    struct problem warnings[CREDENTIAL_FILE_COUNT];
};

/* The paths of the CRL and the passphrase may be NULL. On NULL, problem->offset is the credential_file at
 * fault. */
struct credentials *credentials_load(const char *const paths[CREDENTIAL_FILE_COUNT], struct problem *problem);

/* Both take NULL. */
struct credentials *credentials_ref(const struct credentials *credentials);
void credentials_unref(struct credentials *credentials);

/* Only these are trusted by themselves. */
bool authority_is_topmost(STACK_OF(X509) * authorities, X509 *authority);

/* X509_verify_cert, with the CAs of `ca` that are not trusted by themselves as further links. */
bool credentials_verify(const struct credentials *credentials, X509_STORE_CTX *verification);

/* OpenSSL's words for the first error in this thread's queue, which it empties. */
const char *openssl_reason(void);
