/* Gives librdkafka the credentials that weir has loaded, and checks a broker's certificate by the same rules
 * as any collector's. The library cannot be given the original paths: it reads only PEM, and it would read
 * the files again after weir has dropped its root privileges. */
#include "transport/kafka/kafka_tls.h"

#include "transport/kafka/kafka_settings.h"
#include "transport/tls/tls_peer.h"
#include "weir/transport/net/socket.h"

#include <errno.h>
#include <openssl/pem.h>
#include <stdio.h>
#include <sys/mman.h>

/* `broker` is HOST:PORT, with an IPv6 address in brackets. */
static bool has_expected_name(const struct kafka_settings *settings, const char *broker, X509 *certificate,
                              struct problem *problem)
{
    char host[sizeof settings->url->host];
    snprintf(host, sizeof host, "%s", broker + (*broker == '['));
    char *end = strrchr(host, *broker == '[' ? ']' : ':');
    if (end)
        *end = 0;
    if (settings->allow_names.count)
        return certificate_check_names(certificate, NULL, &settings->allow_names, problem);
    return certificate_check_names(certificate, settings->name && *settings->name ? settings->name : host,
                                   NULL, problem);
}

/* The library calls this on one of its own threads, for each certificate of the chain and for each fault that
 * OpenSSL finds. It returns 1 to accept the certificate. */
static int verify_certificate(rd_kafka_t *handle, const char *broker, int32_t id, int *error, int depth,
                              const char *der, size_t size, char *why, size_t room, void *argument)
{
    (void)handle, (void)id;
    const struct kafka_settings *settings = argument;
    struct problem problem = {0};
    X509 *certificate = d2i_X509(NULL, (const uint8_t **)&der, (long)size);
    /* The library checks only the broker's own certificate, and only against one CRL. */
    if (!*error && (!certificate || certificate_is_revoked(settings->credentials, certificate)))
        *error = certificate ? X509_V_ERR_CERT_REVOKED : X509_V_ERR_UNSPECIFIED;
    if (*error)
        problem_set(&problem, "%s: %s", refusal_text(refusal_for(*error)),
                    X509_verify_cert_error_string(*error));
    else if (!depth && !has_expected_name(settings, broker, certificate, &problem))
        *error = X509_V_ERR_HOSTNAME_MISMATCH;
    X509_free(certificate);
    snprintf(why, room, "%s: %s", broker, problem.text);
    return !*error;
}

/* Writes the CAs and the CRLs as PEM. The topmost CAs are marked as trusted, so that a chain may end at one
 * of them even if it is not a root. */
static bool write_trust(BIO *out, const struct credentials *credentials)
{
    bool ok = true;
    for (int i = 0; ok && i < sk_X509_num(credentials->authorities); i++) {
        X509 *original = sk_X509_value(credentials->authorities, i), *authority = X509_dup(original);
        ok = authority &&
             (!authority_is_topmost(credentials->authorities, original) ||
              X509_add1_trust_object(authority, OBJ_nid2obj(NID_server_auth))) &&
             PEM_write_bio_X509_AUX(out, authority);
        X509_free(authority);
    }
    for (int i = 0; ok && i < sk_X509_CRL_num(credentials->crls); i++) {
        X509_CRL *crl = sk_X509_CRL_value(credentials->crls, i);
        ok = crl_is_delta(crl) || PEM_write_bio_X509_CRL(out, crl);
    }
    return ok;
}

static bool write_chain(BIO *out, const struct credentials *credentials)
{
    STACK_OF(X509) *chain = NULL;
    bool ok = PEM_write_bio_X509(out, SSL_CTX_get0_certificate(credentials->tls)) &&
              SSL_CTX_get0_chain_certs(credentials->tls, &chain);
    for (int i = 0; ok && i < sk_X509_num(chain); i++)
        ok = PEM_write_bio_X509(out, sk_X509_value(chain, i));
    return ok;
}

static bool set_property(rd_kafka_conf_t *conf, const char *name, const char *value, struct problem *problem)
{
    return rd_kafka_conf_set(conf, name, value, problem->text, sizeof problem->text) == RD_KAFKA_CONF_OK;
}

/* Points a property at an in-memory file, because the library takes chains and CRLs only from files. */
static bool set_file(rd_kafka_conf_t *conf, const char *name, int fd, struct problem *problem)
{
    struct label path;
    snprintf(path.text, sizeof path.text, "/proc/self/fd/%d", fd);
    return set_property(conf, name, path.text, problem);
}

static bool make_file(int *fd, bool (*write)(BIO *out, const struct credentials *credentials),
                      const struct credentials *credentials, struct problem *problem)
{
    if ((*fd = memfd_create("weir", MFD_CLOEXEC)) < 0)
        return FAIL(problem, "%s", errno_label(errno).text);
    BIO *out = BIO_new_fd(*fd, BIO_NOCLOSE);
    bool ok = out && write(out, credentials);
    BIO_free(out);
    return ok || FAIL(problem, "cannot hand the certificates to librdkafka: %s", openssl_reason());
}

static bool set_key(rd_kafka_conf_t *conf, const struct credentials *credentials, struct problem *problem)
{
    BIO *out = BIO_new(BIO_s_secmem());
    char *text = NULL;
    bool ok =
        out &&
        PEM_write_bio_PrivateKey(out, SSL_CTX_get0_privatekey(credentials->tls), NULL, NULL, 0, NULL, NULL) &&
        BIO_write(out, "", 1) == 1 && BIO_get_mem_data(out, &text);
    ok = ok ? set_property(conf, "ssl.key.pem", text, problem)
            : FAIL(problem, "cannot hand the key to librdkafka: %s", openssl_reason());
    BIO_free(out);
    return ok;
}

bool kafka_tls_apply(rd_kafka_conf_t *conf, const struct credentials *credentials, int files[KAFKA_TLS_FILES],
                     struct problem *problem)
{
    /* The library's own check of names is turned off, because verify_certificate does it. The security level
     * also rules out versions before TLS 1.2. */
    return (rd_kafka_conf_set_ssl_cert_verify_cb(conf, verify_certificate) == RD_KAFKA_CONF_OK ||
            FAIL(problem, "this librdkafka was built without TLS")) &&
           set_property(conf, "ssl.endpoint.identification.algorithm", "none", problem) &&
           set_property(conf, "ssl.cipher.suites", TLS_CIPHERS ":@SECLEVEL=2", problem) &&
           make_file(&files[0], write_trust, credentials, problem) &&
           make_file(&files[1], write_chain, credentials, problem) &&
           set_file(conf, "ssl.ca.location", files[0], problem) &&
           (!credentials->crls || set_file(conf, "ssl.crl.location", files[0], problem)) &&
           set_file(conf, "ssl.certificate.location", files[1], problem) &&
           set_key(conf, credentials, problem);
}
