/* Reads the files that credentials are made of. */
#pragma once

#include "weir/transport/tls/credentials.h"

struct credential_contents {
    STACK_OF(X509) * chain; /* ours first */
    STACK_OF(X509) * authorities;
    STACK_OF(X509_CRL) * crls; /* NULL if revocation is not checked */
    EVP_PKEY *key;
};

/* `paths` is by enum credential_file, and so is problem->offset after a failure. Free it either way. */
MUST_USE bool credential_contents_load(struct credential_contents *contents, const char *const paths[],
                                       struct problem *problem);
void credential_contents_free(struct credential_contents *contents);

/* Fills in the dates of expiry, and the warnings about what loads but will keep peers out, now or soon. */
void credential_contents_warn(const struct credential_contents *contents, const char *const paths[],
                              struct credentials *credentials);
