#include "weir/transport/credentials.h"

#include "weir/transport/credential_files.h"
#include "weir/transport/dtls_session.h"

#include <openssl/err.h>
#include <stdlib.h>

enum { WARNING_DAYS = 30 };

const char *openssl_reason(void)
{
    const char *reason = ERR_reason_error_string(ERR_peek_error());
    ERR_clear_error();
    return reason ? reason : "no reason given";
}

/* Whether every CA's issuer is among them. */
static bool reach_their_roots(STACK_OF(X509) * authorities)
{
    for (int i = 0; i < sk_X509_num(authorities); i++)
        if (!X509_find_by_subject(authorities, X509_get_issuer_name(sk_X509_value(authorities, i))))
            return false;
    return true;
}

static bool install(SSL_CTX *context, const struct material *material)
{
    bool ok = SSL_CTX_use_certificate(context, sk_X509_value(material->chain, 0)) == 1 &&
              SSL_CTX_use_PrivateKey(context, material->key) == 1;
    for (int i = 1; ok && i < sk_X509_num(material->chain); i++)
        ok = SSL_CTX_add1_chain_cert(context, sk_X509_value(material->chain, i)) == 1;
    X509_STORE *store = SSL_CTX_get_cert_store(context);
    for (int i = 0; ok && i < sk_X509_num(material->authorities); i++)
        ok = X509_STORE_add_cert(store, sk_X509_value(material->authorities, i)) == 1;
    for (int i = 0; ok && i < sk_X509_CRL_num(material->crls); i++)
        ok = X509_STORE_add_crl(store, sk_X509_CRL_value(material->crls, i)) == 1;
    /* An intermediate CA in `ca` is trusted by itself. If its root is there too, the chain must go on
     * to that, or the root's CRL would not be asked. */
    unsigned long flags = reach_their_roots(material->authorities) ? 0 : X509_V_FLAG_PARTIAL_CHAIN;
    if (material->crls)
        flags |= X509_V_FLAG_CRL_CHECK | X509_V_FLAG_CRL_CHECK_ALL;
    return ok && X509_STORE_set_flags(store, flags) == 1;
}

/* The host's openssl.cnf may tighten these rules, but not loosen them. */
static SSL_CTX *new_context(const SSL_METHOD *method, int oldest_version, const struct material *material)
{
    SSL_CTX *context = SSL_CTX_new(method);
    if (!context)
        return NULL;
    if (SSL_CTX_get_security_level(context) < 2)
        SSL_CTX_set_security_level(context, 2);
    /* No resumption, so that every session is verified in full. Besides, an exporter that never reads
     * would leave a session ticket unread, which turns its close into a reset that loses records. */
    SSL_CTX_set_options(context, SSL_OP_NO_TICKET | SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_COMPRESSION |
                                     SSL_OP_CIPHER_SERVER_PREFERENCE | SSL_OP_IGNORE_UNEXPECTED_EOF);
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_num_tickets(context, 0);
    SSL_CTX_set_mode(context, SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER);
    SSL_CTX_set_dh_auto(context, 1);
    bool new_enough =
        (oldest_version == TLS1_2_VERSION && SSL_CTX_get_min_proto_version(context) == TLS1_3_VERSION) ||
        SSL_CTX_set_min_proto_version(context, oldest_version) == 1;
    if (new_enough &&
        SSL_CTX_set_cipher_list(context, "ECDHE+AESGCM:ECDHE+CHACHA20:HIGH:!aNULL:!eNULL:!PSK:!SRP") &&
        install(context, material))
        return context;
    SSL_CTX_free(context);
    return NULL;
}

/* Keeps the first warning for each file. */
static void check_expiry(const ASN1_TIME *end, const char *what, const char *path, const char *consequence,
                         struct problem *warning)
{
    int days, seconds;
    struct tm utc;
    if (warning->text[0] || !end || !ASN1_TIME_diff(&days, &seconds, NULL, end) || days >= WARNING_DAYS ||
        !ASN1_TIME_to_tm(end, &utc))
        return;
    char date[32];
    strftime(date, sizeof date, "%Y-%m-%d %H:%M UTC", &utc);
    if (days < 0 || seconds < 0)
        problem_set(warning, "%s in %s expired on %s; %s", what, path, date, consequence);
    else
        problem_set(warning, "%s in %s expires in %d days, on %s; then %s", what, path, days, date,
                    consequence);
}

static void check_dates(const struct material *material, const char *const paths[], struct problem *warnings)
{
    for (int i = 0; i < sk_X509_num(material->chain); i++)
        check_expiry(X509_get0_notAfter(sk_X509_value(material->chain, i)),
                     i ? "an intermediate CA" : "the certificate", paths[CREDENTIAL_CERTIFICATE],
                     "peers will refuse weir", &warnings[CREDENTIAL_CERTIFICATE]);
    for (int i = 0; i < sk_X509_num(material->authorities); i++)
        check_expiry(X509_get0_notAfter(sk_X509_value(material->authorities, i)), "a CA",
                     paths[CREDENTIAL_CA], "weir will refuse its peers", &warnings[CREDENTIAL_CA]);
    for (int i = 0; i < sk_X509_CRL_num(material->crls); i++)
        check_expiry(X509_CRL_get0_nextUpdate(sk_X509_CRL_value(material->crls, i)), "a CRL",
                     paths[CREDENTIAL_CRL], "weir will refuse every peer of its CA",
                     &warnings[CREDENTIAL_CRL]);
}

struct credentials *credentials_load(const char *const paths[CREDENTIAL_FILE_COUNT], struct problem *problem)
{
    struct material material = {0};
    struct credentials *credentials = NULL;
    if (material_load(&material, paths, problem)) {
        if (!(credentials = calloc(1, sizeof *credentials)))
            out_of_memory();
        check_dates(&material, paths, credentials->warnings);
        if (!(credentials->tls = new_context(TLS_method(), TLS1_2_VERSION, &material)) ||
            !(credentials->dtls = new_context(DTLS_method(), DTLS1_2_VERSION, &material)) ||
            !dtls_prepare(credentials)) {
            problem->offset = CREDENTIAL_CERTIFICATE;
            problem_set(problem, "cannot use %s: %s", paths[CREDENTIAL_CERTIFICATE], openssl_reason());
            credentials_free(credentials);
            credentials = NULL;
        }
    }
    material_free(&material);
    return credentials;
}

void credentials_free(struct credentials *credentials)
{
    if (!credentials)
        return;
    SSL_CTX_free(credentials->tls);
    SSL_CTX_free(credentials->dtls);
    BIO_meth_free(credentials->datagrams);
    free(credentials);
}
