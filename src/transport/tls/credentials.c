/* Builds OpenSSL's contexts and trust store from the files of the credentials. The rules for every TLS and
 * DTLS session, such as the versions and ciphers, are set here. */
#include "weir/transport/tls/credentials.h"

#include "transport/tls/credential_files.h"
#include "transport/tls/dtls_session.h"
#include "weir/base/table.h"

#include <openssl/err.h>
#include <openssl/x509v3.h>
#include <stdlib.h>

const char *openssl_reason(void)
{
    const char *reason = ERR_reason_error_string(ERR_peek_error());
    ERR_clear_error();
    return reason ? reason : "no reason given";
}

/* OpenSSL ends a chain at the first CA that it trusts, and checks no CRL above that one. So only the topmost
 * CAs of `ca` are trusted, and those below them only complete chains. */
bool authority_is_topmost(STACK_OF(X509) * authorities, X509 *authority)
{
    for (int i = 0; X509_self_signed(authority, 0) != 1 && i < sk_X509_num(authorities); i++)
        if (X509_check_issued(sk_X509_value(authorities, i), authority) == X509_V_OK)
            return false;
    return true;
}

bool crl_is_delta(const X509_CRL *crl)
{
    return X509_CRL_get_ext_by_NID(crl, NID_delta_crl, -1) >= 0;
}

bool certificate_is_revoked(const struct credentials *credentials, X509 *certificate)
{
    X509_REVOKED *entry;
    for (int i = 0; i < sk_X509_CRL_num(credentials->crls); i++)
        if (X509_CRL_get0_by_cert(sk_X509_CRL_value(credentials->crls, i), &entry, certificate) == 1)
            return true;
    return false;
}

/* OpenSSL chooses one CRL for each certificate of the chain. This check reads all the others too. */
static bool is_on_no_crl(const struct credentials *credentials, X509_STORE_CTX *verification)
{
    STACK_OF(X509) *chain = X509_STORE_CTX_get0_chain(verification);
    for (int depth = 0; depth < sk_X509_num(chain); depth++) {
        if (!certificate_is_revoked(credentials, sk_X509_value(chain, depth)))
            continue;
        X509_STORE_CTX_set_error(verification, X509_V_ERR_CERT_REVOKED);
        X509_STORE_CTX_set_error_depth(verification, depth);
        X509_STORE_CTX_get_verify_cb(verification)(0, verification); /* it reports the refusal */
        return false;
    }
    return true;
}

bool credentials_verify(const struct credentials *credentials, X509_STORE_CTX *verification)
{
    STACK_OF(X509) *shown = X509_STORE_CTX_get0_untrusted(verification),
                   *intermediates = sk_X509_dup(credentials->authorities);
    bool ok = intermediates && X509_add_certs(intermediates, shown, X509_ADD_FLAG_DEFAULT);
    X509_STORE_CTX_set0_untrusted(verification, intermediates);
    ok = ok && X509_verify_cert(verification) == 1 && is_on_no_crl(credentials, verification);
    X509_STORE_CTX_set0_untrusted(verification, shown);
    sk_X509_free(intermediates);
    return ok;
}

static int verify_chain(X509_STORE_CTX *verification, void *credentials)
{
    return credentials_verify(credentials, verification);
}

static uint64_t hash_certificates(STACK_OF(X509) * certificates)
{
    uint8_t digest[EVP_MAX_MD_SIZE] = {0};
    uint64_t hash = 0;
    for (int i = 0; i < sk_X509_num(certificates); i++)
        hash = hash_bytes(
            digest,
            X509_digest(sk_X509_value(certificates, i), EVP_sha256(), digest, NULL) ? sizeof digest : 0,
            hash);
    return hash;
}

static uint64_t hash_trust(const struct credential_contents *contents)
{
    uint8_t digest[EVP_MAX_MD_SIZE] = {0};
    uint64_t hash = hash_certificates(contents->authorities);
    for (int i = 0; i < sk_X509_CRL_num(contents->crls); i++)
        hash = hash_bytes(digest,
                          X509_CRL_digest(sk_X509_CRL_value(contents->crls, i), EVP_sha256(), digest, NULL)
                              ? sizeof digest
                              : 0,
                          hash);
    return hash;
}

/* Makes the store against which peers are verified. */
static bool make_trust(struct credentials *credentials, const struct credential_contents *contents)
{
    X509_STORE *store = credentials->trust = X509_STORE_new();
    bool ok = store;
    credentials->trust_hash = hash_trust(contents);
    for (int i = 0; ok && i < sk_X509_num(contents->authorities); i++) {
        X509 *authority = sk_X509_value(contents->authorities, i);
        ok = !authority_is_topmost(contents->authorities, authority) ||
             X509_STORE_add_cert(store, authority) == 1;
    }
    for (int i = 0; ok && i < sk_X509_CRL_num(contents->crls); i++) {
        X509_CRL *crl = sk_X509_CRL_value(contents->crls, i);
        ok = crl_is_delta(crl) || X509_STORE_add_crl(store, crl) == 1;
    }
    unsigned long revocation = contents->crls ? X509_V_FLAG_CRL_CHECK | X509_V_FLAG_CRL_CHECK_ALL : 0;
    return ok && X509_STORE_set_flags(store, X509_V_FLAG_PARTIAL_CHAIN | revocation) == 1;
}

static bool install_certificates(SSL_CTX *context, struct credentials *credentials,
                                 const struct credential_contents *contents)
{
    bool ok = SSL_CTX_use_certificate(context, sk_X509_value(contents->chain, 0)) == 1 &&
              SSL_CTX_use_PrivateKey(context, contents->key) == 1;
    for (int i = 1; ok && i < sk_X509_num(contents->chain); i++)
        ok = SSL_CTX_add1_chain_cert(context, sk_X509_value(contents->chain, i)) == 1;

    /* OpenSSL completes weir's own chain from these CAs. Peers are verified against another store. */
    for (int i = 0; ok && i < sk_X509_num(contents->authorities); i++)
        ok = X509_STORE_add_cert(SSL_CTX_get_cert_store(context), sk_X509_value(contents->authorities, i)) ==
             1;
    SSL_CTX_set_cert_verify_callback(context, verify_chain, credentials);
    return ok && SSL_CTX_set1_verify_cert_store(context, credentials->trust) == 1;
}

/* Returns NULL on failure. The host's openssl.cnf may raise the security level and the oldest TLS version,
 * but cannot lower them. */
static SSL_CTX *new_context(const SSL_METHOD *method, int oldest_version, struct credentials *credentials,
                            const struct credential_contents *contents)
{
    SSL_CTX *context = SSL_CTX_new(method);
    if (!context)
        return NULL;
    if (SSL_CTX_get_security_level(context) < 2)
        SSL_CTX_set_security_level(context, 2);
    /* Sessions are never resumed, so that each one is verified in full. There is a second reason. An exporter
     * that never reads would leave a NewSessionTicket message unread, which turns its close into a reset that
     * loses records. */
    SSL_CTX_set_options(context, SSL_OP_NO_TICKET | SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_COMPRESSION |
                                     SSL_OP_CIPHER_SERVER_PREFERENCE | SSL_OP_IGNORE_UNEXPECTED_EOF);
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_num_tickets(context, 0);
    SSL_CTX_set_mode(context, SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER);
    SSL_CTX_set_dh_auto(context, 1);
    bool new_enough =
        (oldest_version == TLS1_2_VERSION && SSL_CTX_get_min_proto_version(context) == TLS1_3_VERSION) ||
        SSL_CTX_set_min_proto_version(context, oldest_version) == 1;
    if (new_enough && SSL_CTX_set_cipher_list(context, TLS_CIPHERS) &&
        install_certificates(context, credentials, contents))
        return context;
    SSL_CTX_free(context);
    return NULL;
}

struct credentials *credentials_load(const char *const paths[CREDENTIAL_FILE_COUNT], struct problem *problem)
{
    struct credential_contents contents = {0};
    struct credentials *credentials = NULL;
    if (credential_contents_load(&contents, paths, problem)) {
        if (!(credentials = calloc(1, sizeof *credentials)))
            out_of_memory();
        credentials->references = 1;
        credential_contents_warn(&contents, paths, credentials);
        credentials->authorities = contents.authorities;
        credentials->crls = contents.crls;
        credentials->own_hash = hash_certificates(contents.chain);
        if (!make_trust(credentials, &contents) ||
            !(credentials->tls = new_context(TLS_method(), TLS1_2_VERSION, credentials, &contents)) ||
            !(credentials->dtls = new_context(DTLS_method(), DTLS1_2_VERSION, credentials, &contents)) ||
            !dtls_init_credentials(credentials)) {
            problem->offset = CREDENTIAL_CERTIFICATE;
            problem_set(problem, "cannot use %s: %s", paths[CREDENTIAL_CERTIFICATE], openssl_reason());
            credentials_unref(credentials);
            credentials = NULL;
        }
        /* The credentials own these two, or have freed them. */
        contents.authorities = NULL;
        contents.crls = NULL;
    }
    credential_contents_free(&contents);
    return credentials;
}

struct credentials *credentials_ref(const struct credentials *credentials)
{
    struct credentials *counted = (struct credentials *)credentials;
    if (counted)
        counted->references++;
    return counted;
}

void credentials_unref(struct credentials *credentials)
{
    if (!credentials || --credentials->references)
        return;
    X509_STORE_free(credentials->trust);
    SSL_CTX_free(credentials->tls);
    SSL_CTX_free(credentials->dtls);
    BIO_meth_free(credentials->datagrams);
    sk_X509_pop_free(credentials->authorities, X509_free);
    sk_X509_CRL_pop_free(credentials->crls, X509_CRL_free);
    free(credentials);
}
