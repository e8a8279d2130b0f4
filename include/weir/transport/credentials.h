/* Our certificate and key, and the CAs that peers must chain to. Files are PEM or DER. */
#pragma once

#include "weir/base/problem.h"

#include <openssl/ssl.h>

enum credential_file {
    CREDENTIAL_CERTIFICATE,
    CREDENTIAL_KEY,
    CREDENTIAL_CA,
    CREDENTIAL_CRL,
    CREDENTIAL_PASSPHRASE,
    CREDENTIAL_FILE_COUNT
};

struct credentials {
    SSL_CTX *tls, *dtls;   /* each for both roles */
    BIO_METHOD *datagrams; /* see dtls_session.h */
    STACK_OF(X509) * authorities;
    /* For each file: a warning if something in it will keep peers out, or else an empty text. */
    struct problem warnings[CREDENTIAL_FILE_COUNT];
};

/* The paths of the CRL and the passphrase may be NULL. On NULL, problem->offset is the credential_file at
 * fault. */
struct credentials *credentials_load(const char *const paths[CREDENTIAL_FILE_COUNT], struct problem *problem);
void credentials_free(struct credentials *credentials);

/* OpenSSL's words for the first error in this thread's queue, which it empties. */
const char *openssl_reason(void);
