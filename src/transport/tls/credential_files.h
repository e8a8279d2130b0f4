/* Reads the files that credentials are made of, and finds what to warn about in them. */
#pragma once

#include "weir/transport/tls/credentials.h"

struct credential_contents {
    STACK_OF(X509) * chain; /* weir's own certificate, then its intermediate CAs */
    STACK_OF(X509) * authorities;
    STACK_OF(X509_CRL) * crls; /* NULL if revocation is not checked */
    EVP_PKEY *key;
};

/* Reads the files into `contents`, which starts as all zeros, and checks that the key matches the
 * certificate. `paths` is indexed by enum credential_file. After a failure, problem->offset is the file at
 * fault. Call credential_contents_free in either case. */
MUST_USE bool credential_contents_load(struct credential_contents *contents, const char *const paths[],
                                       struct problem *problem);

/* Frees the members that are not NULL. */
void credential_contents_free(struct credential_contents *contents);

/* Fills in credentials->expires and credentials->warnings. A warning is about something that loads, but will
 * make handshakes fail now or soon. */
void credential_contents_warn(const struct credential_contents *contents, const char *const paths[],
                              struct credentials *credentials);
