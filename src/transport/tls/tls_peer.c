/* Verifies the certificate and the names of a TLS or DTLS peer, and turns OpenSSL's errors into reasons that
 * an operator can act on. */
#include "transport/tls/tls_peer.h"

#include "weir/transport/link_settings.h"
#include "weir/transport/net/errors.h"
#include "weir/transport/receiver.h"
#include "weir/transport/tls/tls_memory.h"

#include <assert.h>
#include <errno.h>
#include <openssl/err.h>
#include <openssl/x509v3.h>
#include <strings.h>

enum {
    NAMES_BYTES_MAX = 16384,
    /* The memory that is allocated before the handshake, and so is not measured: the session itself and, for
     * DTLS, the buffers in which the cookie was checked. */
    TLS_SESSION_BYTES = 10 << 10,
    DTLS_SESSION_BYTES = 44 << 10,
};

/* Returns whether `pattern` is "*." followed by `name` without its first label. An IP address never fits. */
static bool fits_wildcard(const char *name, const char *pattern)
{
    struct ip_address address;
    const char *dot = strchr(name, '.');
    return strncmp(pattern, "*.", 2) == 0 && dot && dot != name && strcasecmp(dot, pattern + 1) == 0 &&
           !ip_parse(name, &address);
}

/* Compares addresses by value, and host names without regard to case. */
static bool is_same_name(const char *a, const char *b)
{
    struct ip_address first, second;
    if (ip_parse(a, &first) && ip_parse(b, &second))
        return memcmp(&first, &second, sizeof first) == 0;
    return strcasecmp(a, b) == 0;
}

/* Returns whether a name from a certificate fits one entry of allow_names. The entry can be the same name, a
 * wildcard or "any". */
static bool name_is_allowed(const char *name, const char *pattern)
{
    return strcasecmp(pattern, "any") == 0 || is_same_name(name, pattern) || fits_wildcard(name, pattern);
}

bool name_list_allows(const struct name_list *allowed, const char *name)
{
    for (size_t i = 0; i < allowed->count; i++)
        if (name_is_allowed(name, allowed->names[i]))
            return true;
    return false;
}

/* Returns whether a name from the peer's certificate is accepted. A collector may have a wildcard
 * certificate. An exporter must have the very name that is allowed. */
static bool is_accepted(const struct tls_peer *tls_peer, const char *name)
{
    if (tls_peer->expected)
        return is_same_name(name, tls_peer->expected) || fits_wildcard(tls_peer->expected, name);
    return name_list_allows(tls_peer->allowed, name);
}

/* Appends a name and its terminator. It skips a name with a zero byte inside, which would otherwise be
 * mistaken for the part before that byte. */
static void add_name(struct buffer *names, const uint8_t *text, int length)
{
    if (length <= 0 || names->len + (size_t)length > NAMES_BYTES_MAX || memchr(text, 0, (size_t)length))
        return;
    buffer_put(names, text, (size_t)length);
    buffer_put_uint(names, 1, 0);
}

/* Appends a subject alternative name if it is a DNS name or an IP address. Returns whether it is of one of
 * these kinds, because the common name then does not count. */
static bool add_alternative_name(struct buffer *names, const GENERAL_NAME *name)
{
    struct ip_address address;
    if (name->type == GEN_DNS) {
        size_t start = names->len;
        add_name(names, ASN1_STRING_get0_data(name->d.dNSName), ASN1_STRING_length(name->d.dNSName));
        if (names->len > start && !names->failed && ip_parse((const char *)names->data + start, &address))
            names->len = start; /* an address counts only in an entry of the type IP */
    } else if (name->type == GEN_IPADD) {
        struct bytes bytes = {ASN1_STRING_get0_data(name->d.iPAddress),
                              (size_t)ASN1_STRING_length(name->d.iPAddress)};
        if (bytes.len == 4 || bytes.len == 16) {
            address = ip_from_bytes(bytes);
            struct label text = ip_label(&address);
            add_name(names, (const uint8_t *)text.text, (int)strlen(text.text));
        }
    }
    return name->type == GEN_DNS || name->type == GEN_IPADD;
}

/* Appends the certificate's alternative names or, if it has none, its common names. */
static void read_names(X509 *certificate, struct buffer *names)
{
    bool has_alternatives = false;
    GENERAL_NAMES *alternatives = X509_get_ext_d2i(certificate, NID_subject_alt_name, NULL, NULL);
    for (int i = 0; i < sk_GENERAL_NAME_num(alternatives); i++)
        has_alternatives |= add_alternative_name(names, sk_GENERAL_NAME_value(alternatives, i));
    GENERAL_NAMES_free(alternatives);

    const X509_NAME *subject = X509_get_subject_name(certificate);
    for (int i = -1;
         !has_alternatives && (i = X509_NAME_get_index_by_NID(subject, NID_commonName, i)) >= 0;) {
        uint8_t *text = NULL;
        int length = ASN1_STRING_to_UTF8(&text, X509_NAME_ENTRY_get_data(X509_NAME_get_entry(subject, i)));
        add_name(names, text, length);
        OPENSSL_free(text);
    }
}

void tls_peer_refuse(struct tls_peer *tls_peer, enum refusal reason, const char *detail)
{
    if (tls_peer->refused)
        return;
    tls_peer->refused = true;
    tls_peer->refusal = reason;
    buffer_put_text(&tls_peer->detail, detail);
}

static void describe_names(struct buffer *out, X509 *certificate)
{
    struct buffer names = {0};
    read_names(certificate, &names);
    struct bytes rest = {names.data, names.failed ? 0 : names.len};
    buffer_put_text(out, rest.len ? "it names " : "it has no name");
    for (const char *name; out->len < 300 && (name = names_next(&rest));)
        buffer_printf(out, "%s%s", name, rest.len ? ", " : "");
    buffer_free(&names);
}

/* Returns whether the certificate has an accepted name, or has no name and needs none. It stores the names in
 * tls_peer->names, with the accepted one first. */
static bool check_names(struct tls_peer *tls_peer, X509 *certificate)
{
    struct buffer all = {0};
    read_names(certificate, &all);
    struct bytes rest = {all.data, all.failed ? 0 : all.len};
    const char *accepted = NULL;
    for (const char *name; !accepted && (name = names_next(&rest));)
        accepted = is_accepted(tls_peer, name) ? name : NULL;

    buffer_clear(&tls_peer->names);
    if (accepted) {
        size_t before = (size_t)((const uint8_t *)accepted - all.data);
        buffer_put(&tls_peer->names, accepted, all.len - before);
        buffer_put(&tls_peer->names, all.data, before);
    }
    bool nameless_is_fine = !all.len && !all.failed && is_accepted(tls_peer, "");
    buffer_free(&all);
    return (accepted || nameless_is_fine) && !tls_peer->names.failed;
}

bool certificate_check_names(X509 *certificate, const char *expected, const struct name_list *allowed,
                             struct problem *problem)
{
    struct tls_peer tls_peer = {.allowed = allowed, .expected = expected};
    bool ok = check_names(&tls_peer, certificate);
    describe_names(&tls_peer.detail, certificate);
    if (!ok && expected)
        problem_set(problem, "its certificate is not for the name %s (%s)", expected,
                    buffer_text(&tls_peer.detail));
    else if (!ok)
        problem_set(problem, "%s (%s)", refusal_text(REFUSAL_NAME), buffer_text(&tls_peer.detail));
    tls_peer_free(&tls_peer);
    return ok;
}

enum refusal refusal_for(int error)
{
    switch (error) {
    case X509_V_ERR_CERT_HAS_EXPIRED:
        return REFUSAL_EXPIRED;
    case X509_V_ERR_CERT_REVOKED:
        return REFUSAL_REVOKED;
    case X509_V_ERR_UNABLE_TO_GET_CRL:
    case X509_V_ERR_UNABLE_TO_GET_CRL_ISSUER:
    case X509_V_ERR_CRL_HAS_EXPIRED:
    case X509_V_ERR_CRL_NOT_YET_VALID:
    case X509_V_ERR_CRL_SIGNATURE_FAILURE:
    case X509_V_ERR_KEYUSAGE_NO_CRL_SIGN:
        return REFUSAL_CRL;
    case X509_V_ERR_CERT_NOT_YET_VALID:
        return REFUSAL_NOT_YET_VALID;
    case X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT:
    case X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT_LOCALLY:
    case X509_V_ERR_UNABLE_TO_VERIFY_LEAF_SIGNATURE:
    case X509_V_ERR_DEPTH_ZERO_SELF_SIGNED_CERT:
    case X509_V_ERR_SELF_SIGNED_CERT_IN_CHAIN:
    case X509_V_ERR_CERT_SIGNATURE_FAILURE: /* another CA of the same name */
        return REFUSAL_UNKNOWN_CA;
    default:
        return REFUSAL_BAD_CERTIFICATE;
    }
}

/* The peer's own issuer must have a CRL. The CRL of a CA further up is checked only if it is there, so that a
 * site needs no CRL of a root that it does not run. Errors at the top of the chain are also ignored if the
 * root is not in `ca`, because its CRL cannot be verified then. */
static bool is_ignorable_crl_error(X509_STORE_CTX *store, int error, int depth)
{
    STACK_OF(X509) *chain = X509_STORE_CTX_get0_chain(store);
    if (depth == 0 || refusal_for(error) != REFUSAL_CRL)
        return false;
    return error == X509_V_ERR_UNABLE_TO_GET_CRL ||
           (depth == sk_X509_num(chain) - 1 && X509_self_signed(sk_X509_value(chain, depth), 0) != 1);
}

/* OpenSSL calls this for each fault that it finds, and once for each good certificate. The peer's own
 * certificate, at depth 0, comes last. Returns 1 to go on, or 0 to refuse the peer. */
static int on_verify(int good, X509_STORE_CTX *store)
{
    SSL *ssl = X509_STORE_CTX_get_ex_data(store, SSL_get_ex_data_X509_STORE_CTX_idx());
    struct tls_peer *tls_peer = SSL_get_app_data(ssl);
    X509 *peer_certificate = X509_STORE_CTX_get0_cert(store);
    int depth = X509_STORE_CTX_get_error_depth(store), error = X509_STORE_CTX_get_error(store);
    if (!good && is_ignorable_crl_error(store, error, depth)) {
        X509_STORE_CTX_set_error(store, X509_V_OK);
        return 1;
    }
    if (good && (depth > 0 || check_names(tls_peer, peer_certificate)))
        return 1;

    enum refusal reason = good ? REFUSAL_NAME : refusal_for(error);
    struct buffer detail = {0};
    describe_names(&detail, peer_certificate);
    if (good)
        X509_STORE_CTX_set_error(store, X509_V_ERR_HOSTNAME_MISMATCH);
    else if (error == X509_V_ERR_UNABLE_TO_GET_CRL)
        buffer_put_text(&detail, "; the file has no CRL of its issuer");
    else if (reason == REFUSAL_BAD_CERTIFICATE || reason == REFUSAL_CRL)
        buffer_printf(&detail, "; %s", X509_verify_cert_error_string(error));
    if (!good && depth > 0 && reason != REFUSAL_UNKNOWN_CA)
        buffer_put_text(&detail, "; the fault lies with a CA above it");
    tls_peer_refuse(tls_peer, reason, buffer_text(&detail));
    buffer_free(&detail);
    return 0;
}

/* Verifies the chain that the peer showed in its handshake against `credentials`, without checking dates. */
static bool verify_again(struct tls_peer *tls_peer, const struct credentials *credentials)
{
    SSL *ssl = tls_peer->ssl;
    X509_STORE_CTX *store = X509_STORE_CTX_new();
    bool ok = store &&
              X509_STORE_CTX_init(store, credentials->trust, SSL_get0_peer_certificate(ssl),
                                  SSL_get_peer_cert_chain(ssl)) &&
              X509_STORE_CTX_set_ex_data(store, SSL_get_ex_data_X509_STORE_CTX_idx(), ssl) &&
              X509_STORE_CTX_set_default(store, SSL_is_server(ssl) ? "ssl_client" : "ssl_server");
    if (ok) {
        X509_STORE_CTX_set_flags(store, X509_V_FLAG_NO_CHECK_TIME);
        X509_STORE_CTX_set_verify_cb(store, on_verify);
        ok = credentials_verify(credentials, store);
    }
    if (!ok)
        tls_peer_refuse(tls_peer, REFUSAL_BAD_CERTIFICATE, openssl_reason());
    X509_STORE_CTX_free(store);
    ERR_clear_error();
    return ok;
}

bool tls_peer_recheck(struct tls_peer *tls_peer, const struct credentials *credentials)
{
    if (!tls_peer->ssl)
        return true;
    bool same_trust = tls_peer->trust_hash == credentials->trust_hash;
    X509 *certificate = SSL_get0_peer_certificate(tls_peer->ssl);
    tls_peer->trust_hash = credentials->trust_hash;
    /* The handshake is still under way, and would verify the certificate against the old CAs and CRLs. */
    if (!certificate && !same_trust)
        tls_peer_refuse(tls_peer, REFUSAL_HANDSHAKE, "the CAs or CRLs have changed meanwhile");
    if (!certificate)
        return same_trust;
    return (same_trust && check_names(tls_peer, certificate)) || verify_again(tls_peer, credentials);
}

static SSL *new_session(struct tls_peer *tls_peer, const struct credentials *credentials, bool dtls)
{
    assert(credentials);
    SSL *ssl = SSL_new(dtls ? credentials->dtls : credentials->tls);
    if (!ssl || !SSL_set_app_data(ssl, tls_peer)) {
        SSL_free(ssl);
        return NULL;
    }
    SSL_set_verify(ssl, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, on_verify);
    tls_peer->credentials = credentials_ref(credentials);
    tls_peer->trust_hash = credentials->trust_hash;
    return tls_peer->ssl = ssl;
}

SSL *tls_peer_accept(struct tls_peer *tls_peer, const struct receiver_settings *settings, bool dtls)
{
    *tls_peer = (struct tls_peer){.allowed = &settings->allow_names};
    SSL *ssl = new_session(tls_peer, settings->credentials, dtls);
    if (ssl)
        SSL_set_accept_state(ssl);
    return ssl;
}

SSL *tls_peer_connect(struct tls_peer *tls_peer, const struct link_settings *settings, bool dtls)
{
    const char *expected = settings->name;
    *tls_peer = (struct tls_peer){.expected = expected};
    SSL *ssl = new_session(tls_peer, settings->credentials, dtls);
    if (!ssl)
        return NULL;
    struct ip_address address;
    if (!ip_parse(expected, &address)) /* RFC 6066 allows no address as a server name */
        SSL_set_tlsext_host_name(ssl, expected);
    SSL_set_connect_state(ssl);
    return ssl;
}

void tls_peer_free(struct tls_peer *tls_peer)
{
    credentials_unref(tls_peer->credentials);
    tls_peer->credentials = NULL;
    tls_peer->ssl = NULL;
    buffer_free(&tls_peer->names);
    buffer_free(&tls_peer->detail);
}

void tls_clear_errors(void)
{
    ERR_clear_error();
    errno = 0;
}

enum tls_status tls_status(SSL *ssl, int result, struct tls_peer *tls_peer)
{
    int system_error = errno;
    switch (SSL_get_error(ssl, result)) {
    case SSL_ERROR_NONE:
        return TLS_DONE;
    case SSL_ERROR_WANT_READ:
        return TLS_WANTS_READ;
    case SSL_ERROR_WANT_WRITE:
        return TLS_WANTS_WRITE;
    case SSL_ERROR_ZERO_RETURN:
        tls_peer_refuse(tls_peer, REFUSAL_HANDSHAKE, "the peer closed the connection");
        return TLS_CLOSED;
    case SSL_ERROR_SYSCALL:
        tls_peer_refuse(tls_peer, REFUSAL_HANDSHAKE,
                        system_error ? errno_label(system_error).text : "the peer closed the connection");
        break;
    default:
        if (ERR_GET_REASON(ERR_peek_error()) == SSL_R_PEER_DID_NOT_RETURN_A_CERTIFICATE)
            tls_peer_refuse(tls_peer, REFUSAL_NO_CERTIFICATE, "");
        if (ERR_GET_REASON(ERR_peek_error()) > SSL_AD_REASON_OFFSET && !tls_peer->refused)
            buffer_put_text(&tls_peer->detail, "it refused us: ");
        tls_peer_refuse(tls_peer, REFUSAL_HANDSHAKE, openssl_reason());
    }
    ERR_clear_error();
    return TLS_FAILED;
}

enum tls_status tls_handshake(struct tls_peer *tls_peer)
{
    tls_clear_errors();
    tls_memory_meter(&tls_peer->handshake_bytes);
    int result = SSL_do_handshake(tls_peer->ssl);
    tls_memory_meter(NULL);
    return tls_status(tls_peer->ssl, result, tls_peer);
}

size_t tls_handshake_memory(const struct tls_peer *tls_peer)
{
    if (!tls_peer->ssl)
        return 0;
    return (SSL_is_dtls(tls_peer->ssl) ? DTLS_SESSION_BYTES : TLS_SESSION_BYTES) +
           (tls_peer->handshake_bytes > 0 ? (size_t)tls_peer->handshake_bytes : 0);
}

void tls_send_close_notify(SSL *ssl)
{
    SSL_shutdown(ssl);
    ERR_clear_error();
}

void tls_peer_break_link(struct tls_peer *tls_peer, struct link *link, bool in_handshake)
{
    const char *detail = buffer_text(&tls_peer->detail);
    if (tls_peer->refusal == REFUSAL_NAME)
        link_break(link, "its certificate is not for the name %s (%s)", tls_peer->expected, detail);
    else if (tls_peer->refusal != REFUSAL_HANDSHAKE)
        link_break(link, *detail ? "%s (%s)" : "%s%s", refusal_text(tls_peer->refusal), detail);
    else
        link_break(link, in_handshake ? "the handshake failed (%s)" : "%s", detail);
}

void tls_peer_recheck_link(struct tls_peer *tls_peer, const struct credentials *credentials,
                           struct link *link)
{
    if (!tls_peer_recheck(tls_peer, credentials))
        tls_peer_break_link(tls_peer, link, true);
}
