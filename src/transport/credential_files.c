#include "weir/transport/credential_files.h"

#include "weir/base/text.h"

#include <openssl/decoder.h>
#include <openssl/err.h>

enum { FILE_MAX = 64 << 20 };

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

/* Reading stops at the end of the file or at damage; only the error queue tells which. */
static bool finish_reading(BIO *bio, bool der, int count, const char *path, const char *what,
                           struct problem *problem)
{
    BIO_free(bio);
    if (!der && ERR_GET_REASON(ERR_peek_last_error()) != PEM_R_NO_START_LINE)
        return FAIL(problem, "%s holds a damaged %s: %s", path, what, openssl_reason());
    ERR_clear_error();
    return count > 0 || FAIL(problem, "%s holds no %s in PEM or DER form", path, what);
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
    return finish_reading(bio, der, sk_X509_num(*certificates), path, "certificate", problem);
}

static bool load_crls(const char *path, STACK_OF(X509_CRL) * *crls, struct problem *problem)
{
    bool der;
    BIO *bio = open_file(path, &der, problem);
    if (!bio)
        return false;
    *crls = sk_X509_CRL_new_null();
    for (X509_CRL *next;
         (next = der ? d2i_X509_CRL_bio(bio, NULL) : PEM_read_bio_X509_CRL(bio, NULL, NULL, (void *)""));)
        if (!sk_X509_CRL_push(*crls, next))
            X509_CRL_free(next);
    return finish_reading(bio, der, sk_X509_CRL_num(*crls), path, "CRL", problem);
}

struct passphrase {
    struct buffer text;
    bool given, asked;
};

/* Stands in for OpenSSL's prompt, which would hang a daemon. */
static int supply_passphrase(char *buffer, int size, int writing, void *argument)
{
    (void)writing;
    struct passphrase *passphrase = argument;
    size_t length = strcspn(buffer_text(&passphrase->text), "\n");
    passphrase->asked = true;
    if (!passphrase->given || length > (size_t)size)
        return -1;
    memcpy(buffer, buffer_text(&passphrase->text), length);
    return (int)length;
}

static EVP_PKEY *read_key(BIO *bio, bool der, struct passphrase *passphrase)
{
    if (!der)
        return PEM_read_bio_PrivateKey(bio, NULL, supply_passphrase, passphrase);
    EVP_PKEY *key = NULL;
    OSSL_DECODER_CTX *decoder =
        OSSL_DECODER_CTX_new_for_pkey(&key, "DER", NULL, NULL, EVP_PKEY_KEYPAIR, NULL, NULL);
    if (decoder && OSSL_DECODER_CTX_set_pem_password_cb(decoder, supply_passphrase, passphrase))
        OSSL_DECODER_from_bio(decoder, bio);
    OSSL_DECODER_CTX_free(decoder);
    return key;
}

static bool load_key(const char *const paths[], EVP_PKEY **key, struct problem *problem)
{
    const char *path = paths[CREDENTIAL_KEY], *secret = paths[CREDENTIAL_PASSPHRASE];
    struct passphrase passphrase = {.given = secret};
    bool der;
    BIO *bio = NULL;
    problem->offset = CREDENTIAL_PASSPHRASE;
    if (!secret || text_file_read(secret, 1 << 20, &passphrase.text, problem)) {
        problem->offset = CREDENTIAL_KEY;
        bio = open_file(path, &der, problem);
    }
    if (bio && !(*key = read_key(bio, der, &passphrase))) {
        if (!passphrase.asked)
            problem_set(problem, "%s holds no private key in PEM or DER form", path);
        else if (secret)
            problem_set(problem, "the passphrase in %s does not open the key %s", secret, path);
        else
            problem_set(problem, "the key %s is encrypted; name its passphrase_file (--passphrase-file)",
                        path);
    }
    BIO_free(bio);
    ERR_clear_error();
    if (passphrase.text.data)
        OPENSSL_cleanse(passphrase.text.data, passphrase.text.len);
    buffer_free(&passphrase.text);
    return *key;
}

bool material_load(struct material *material, const char *const paths[], struct problem *problem)
{
    problem->offset = CREDENTIAL_CERTIFICATE;
    if (!load_certificates(paths[CREDENTIAL_CERTIFICATE], &material->chain, problem) ||
        !load_key(paths, &material->key, problem))
        return false;
    if (X509_check_private_key(sk_X509_value(material->chain, 0), material->key) != 1) {
        ERR_clear_error();
        return FAIL(problem, "the key %s does not match the certificate %s", paths[CREDENTIAL_KEY],
                    paths[CREDENTIAL_CERTIFICATE]);
    }
    problem->offset = CREDENTIAL_CA;
    if (!load_certificates(paths[CREDENTIAL_CA], &material->authorities, problem))
        return false;
    problem->offset = CREDENTIAL_CRL;
    return !paths[CREDENTIAL_CRL] || load_crls(paths[CREDENTIAL_CRL], &material->crls, problem);
}

void material_free(struct material *material)
{
    sk_X509_pop_free(material->chain, X509_free);
    sk_X509_pop_free(material->authorities, X509_free);
    sk_X509_CRL_pop_free(material->crls, X509_CRL_free);
    EVP_PKEY_free(material->key);
}
