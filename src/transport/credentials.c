#include "weir/transport/credentials.h"

#include "weir/base/text.h"

#include <openssl/err.h>
#include <stdlib.h>

enum { FILE_MAX = 64 << 20 };

/* The content of the files. */
struct material {
    STACK_OF(X509) * chain;
    STACK_OF(X509) * authorities;
    EVP_PKEY *key;
};

const char *openssl_reason(void)
{
    const char *reason = ERR_reason_error_string(ERR_peek_error());
    ERR_clear_error();
    return reason ? reason : "no reason given";
}

/* DER starts with a sequence of two-byte or long-form length; anything else is read as text, in
 * whatever encoding an editor left it. */
static BIO *open_file(const char *path, bool *der, struct problem *problem)
{
    struct buffer content = {0};
    bool ok = file_read(path, FILE_MAX, &content, problem);
    *der =
        ok && content.len > 2 && content.data[0] == 0x30 && (content.data[1] & 0x80 || content.data[2] == 2);
    if (ok && !*der) {
        OPENSSL_cleanse(content.data, content.len);
        buffer_clear(&content);
        ok = text_file_read(path, FILE_MAX, &content, problem);
    }
    BIO *bio = ok ? BIO_new(BIO_s_secmem()) : NULL;
    if (bio) {
        BIO_write(bio, content.data, (int)content.len);
        BIO_set_mem_eof_return(bio, 0);
    } else if (ok) {
        problem_set(problem, "out of memory");
    }
    if (content.data)
        OPENSSL_cleanse(content.data, content.len);
    buffer_free(&content);
    return bio;
}

static bool at_end_of_pem(void)
{
    return ERR_GET_REASON(ERR_peek_last_error()) == PEM_R_NO_START_LINE;
}

static bool load_certificates(const char *path, STACK_OF(X509) * *certificates, struct problem *problem)
{
    bool der;
    BIO *bio = open_file(path, &der, problem);
    if (!bio)
        return false;
    *certificates = sk_X509_new_null();
    for (X509 *next; (next = der ? d2i_X509_bio(bio, NULL) : PEM_read_bio_X509(bio, NULL, NULL, (void *)""));)
        if (!sk_X509_push(*certificates, next))
            X509_free(next);
    BIO_free(bio);
    if (!der && !at_end_of_pem())
        return FAIL(problem, "%s holds a damaged certificate: %s", path, openssl_reason());
    ERR_clear_error();
    return sk_X509_num(*certificates) > 0 ||
           FAIL(problem, "%s holds no certificate in PEM or DER form", path);
}

/* Stands in for OpenSSL's prompt, which would hang a daemon. */
// NOLINTNEXTLINE(readability-non-const-parameter): OpenSSL sets the signature
static int note_encryption(char *buffer, int size, int writing, void *encrypted)
{
    (void)buffer, (void)size, (void)writing;
    *(bool *)encrypted = true;
    return -1;
}

static bool load_key(const char *path, EVP_PKEY **key, struct problem *problem)
{
    bool der, encrypted = false;
    BIO *bio = open_file(path, &der, problem);
    if (!bio)
        return false;
    *key =
        der ? d2i_PrivateKey_bio(bio, NULL) : PEM_read_bio_PrivateKey(bio, NULL, note_encryption, &encrypted);
    BIO_free(bio);
    ERR_clear_error();
    return *key ||
           FAIL(problem, encrypted ? "the key %s is encrypted" : "%s holds no private key in PEM or DER form",
                path);
}

static bool load_material(const char *const paths[], struct material *material, struct problem *problem)
{
    problem->offset = CREDENTIAL_CERTIFICATE;
    if (!load_certificates(paths[CREDENTIAL_CERTIFICATE], &material->chain, problem))
        return false;
    problem->offset = CREDENTIAL_KEY;
    if (!load_key(paths[CREDENTIAL_KEY], &material->key, problem))
        return false;
    if (X509_check_private_key(sk_X509_value(material->chain, 0), material->key) != 1) {
        ERR_clear_error();
        return FAIL(problem, "the key %s does not match the certificate %s", paths[CREDENTIAL_KEY],
                    paths[CREDENTIAL_CERTIFICATE]);
    }
    problem->offset = CREDENTIAL_CA;
    return load_certificates(paths[CREDENTIAL_CA], &material->authorities, problem);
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
    /* An intermediate CA in `ca` is trusted by itself, without its root. */
    return ok && X509_STORE_set_flags(store, X509_V_FLAG_PARTIAL_CHAIN) == 1;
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
    bool new_enough = SSL_CTX_get_min_proto_version(context) == TLS1_3_VERSION ||
                      SSL_CTX_set_min_proto_version(context, oldest_version) == 1;
    if (new_enough &&
        SSL_CTX_set_cipher_list(context, "ECDHE+AESGCM:ECDHE+CHACHA20:HIGH:!aNULL:!eNULL:!PSK:!SRP") &&
        install(context, material))
        return context;
    SSL_CTX_free(context);
    return NULL;
}

struct credentials *credentials_load(const char *const paths[CREDENTIAL_FILE_COUNT], struct problem *problem)
{
    struct material material = {0};
    struct credentials *credentials =
        load_material(paths, &material, problem) ? calloc(1, sizeof *credentials) : NULL;
    if (credentials && !(credentials->tls = new_context(TLS_method(), TLS1_2_VERSION, &material))) {
        problem->offset = CREDENTIAL_CERTIFICATE;
        problem_set(problem, "cannot use %s: %s", paths[CREDENTIAL_CERTIFICATE], openssl_reason());
        credentials_free(credentials);
        credentials = NULL;
    }
    sk_X509_pop_free(material.chain, X509_free);
    sk_X509_pop_free(material.authorities, X509_free);
    EVP_PKEY_free(material.key);
    return credentials;
}

void credentials_free(struct credentials *credentials)
{
    if (!credentials)
        return;
    SSL_CTX_free(credentials->tls);
    free(credentials);
}
