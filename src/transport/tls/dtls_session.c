/* Runs OpenSSL's DTLS over a BIO that reads from memory and writes to a callback. It also makes the cookies,
 * and times the retransmissions of the handshake. */
#include "transport/tls/dtls_session.h"

#include "transport/tls/library_clock.h"
#include "weir/base/list.h"
#include "weir/transport/link_settings.h"
#include "weir/transport/net/watchers.h"
#include "weir/transport/receiver.h"

#include <assert.h>
#include <limits.h>
#include <openssl/hmac.h>

enum {
    COOKIE_LEN = 20,
    COOKIE_PERIOD_MS = 30000,
    FIRST_RETRANSMIT_US = 250000,
    LAST_RETRANSMIT_US = 1000000
};

size_t dtls_record_length(struct bytes data)
{
    if (data.len < DTLS_HEADER_LEN || data.data[0] < DTLS_CHANGE_CIPHER || data.data[0] > DTLS_DATA ||
        data.data[1] != 0xfe)
        return 0;
    size_t length = DTLS_HEADER_LEN + (size_t)load_u16(data.data + 11);
    return length <= data.len ? length : 0;
}

static int bio_write(BIO *bio, const char *data, int length)
{
    struct dtls_session *session = BIO_get_data(bio);
    session->emit(session, (struct bytes){(const uint8_t *)data, (size_t)length});
    return length;
}

/* Gives OpenSSL the input datagram once. As with a socket, the part that does not fit is lost. */
static int bio_read(BIO *bio, char *buffer, int size)
{
    struct dtls_session *session = BIO_get_data(bio);
    size_t length = size_min(session->input.len, (size_t)size);
    BIO_clear_retry_flags(bio);
    if (!length) {
        BIO_set_retry_read(bio);
        return -1;
    }
    memcpy(buffer, session->input.data, length);
    session->input.len = 0;
    return (int)length;
}

static long bio_control(BIO *bio, int command, long number, void *pointer)
{
    (void)bio, (void)number, (void)pointer;
    return command == BIO_CTRL_FLUSH;
}

/* Computes the cookie that the peer would have been given `age` ago. A cookie proves that the client receives
 * what is sent to its address. It is valid in the period in which it was made, and in the next. */
static bool compute_cookie(SSL *ssl, mono_ms age, uint8_t *cookie)
{
    const struct dtls_session *session = BIO_get_data(SSL_get_rbio(ssl));
    uint8_t input[sizeof session->peer + 8], digest[EVP_MAX_MD_SIZE];
    memcpy(input, &session->peer, sizeof session->peer);
    store_u64(input + sizeof session->peer, (uint64_t)((clock_now().mono - age) / COOKIE_PERIOD_MS));
    if (!session->cookie_key ||
        !HMAC(EVP_sha256(), session->cookie_key, DTLS_COOKIE_KEY_LEN, input, sizeof input, digest, NULL))
        return false;
    memcpy(cookie, digest, COOKIE_LEN);
    return true;
}

static int generate_cookie(SSL *ssl, uint8_t *cookie, unsigned *length)
{
    *length = COOKIE_LEN;
    return compute_cookie(ssl, 0, cookie);
}

static int verify_cookie(SSL *ssl, const uint8_t *cookie, unsigned length)
{
    uint8_t expected[COOKIE_LEN];
    for (mono_ms age = 0; length == COOKIE_LEN && age <= COOKIE_PERIOD_MS; age += COOKIE_PERIOD_MS)
        if (compute_cookie(ssl, age, expected) && CRYPTO_memcmp(cookie, expected, COOKIE_LEN) == 0)
            return 1;
    return 0;
}

bool dtls_init_credentials(struct credentials *credentials)
{
    library_clock_start();
    /* With encrypt-then-MAC, OpenSSL ends the session at the first forged record. Without it, OpenSSL only
     * drops that record. */
    SSL_CTX_set_options(credentials->dtls, SSL_OP_NO_QUERY_MTU | SSL_OP_NO_ENCRYPT_THEN_MAC);
    SSL_CTX_set_cookie_generate_cb(credentials->dtls, generate_cookie);
    SSL_CTX_set_cookie_verify_cb(credentials->dtls, verify_cookie);
    BIO_METHOD *method = credentials->datagrams = BIO_meth_new(BIO_TYPE_SOURCE_SINK, "weir datagrams");
    return method && BIO_meth_set_write(method, bio_write) && BIO_meth_set_read(method, bio_read) &&
           BIO_meth_set_ctrl(method, bio_control);
}

/* Returns how many microseconds OpenSSL waits before it retransmits. The wait doubles each time, up to a
 * limit. */
static unsigned next_retransmit(SSL *ssl, unsigned last_us)
{
    const struct dtls_session *session = BIO_get_data(SSL_get_rbio(ssl));
    if (!session->loop)
        return INT_MAX; /* no retransmission over SCTP: RFC 6083 3.5 */
    return last_us ? (unsigned)size_min(2UL * last_us, LAST_RETRANSMIT_US) : FIRST_RETRANSMIT_US;
}

static void arm_retransmit(struct dtls_session *session)
{
    struct timeval left;
    if (!session->loop)
        return;
    if (DTLSv1_get_timeout(session->ssl, &left) == 1)
        timer_restart(session->loop, &session->retransmit, SECONDS(left.tv_sec) + left.tv_usec / 1000 + 1);
    else
        ev_timer_stop(session->loop, &session->retransmit);
}

/* If OpenSSL gives up, the timer is not set again, and the owner's timeout ends the session. */
static void on_retransmit(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    struct dtls_session *session = CONTAINER_OF(timer, struct dtls_session, retransmit);
    if (DTLSv1_handle_timeout(session->ssl) >= 0)
        arm_retransmit(session);
    tls_clear_errors();
}

/* Connects session->ssl to the session's input and callback. If that fails, or session->ssl is NULL, it ends
 * the session and returns false. */
static bool attach_bio(struct dtls_session *session, const struct credentials *credentials, size_t mtu)
{
    assert(session->emit);
    ev_init(&session->retransmit, on_retransmit);
    BIO *bio = session->ssl ? BIO_new(credentials->datagrams) : NULL;
    if (!bio) {
        dtls_end(session);
        return false;
    }
    BIO_set_data(bio, session);
    BIO_set_init(bio, 1);
    SSL_set_bio(session->ssl, bio, bio);
    SSL_set_mtu(session->ssl, (long)mtu);
    DTLS_set_timer_cb(session->ssl, next_retransmit);
    return true;
}

bool dtls_accept(struct dtls_session *session, const struct receiver_settings *settings, size_t mtu)
{
    session->ssl = tls_peer_accept(&session->tls_peer, settings, true);
    return attach_bio(session, settings->credentials, mtu);
}

bool dtls_connect(struct dtls_session *session, const struct link_settings *settings, size_t mtu)
{
    session->ssl = tls_peer_connect(&session->tls_peer, settings, true);
    return attach_bio(session, settings->credentials, mtu);
}

void dtls_set_input(struct dtls_session *session, struct bytes datagram)
{
    session->input = datagram;
    tls_clear_errors();
}

bool dtls_check_cookie(struct dtls_session *session, struct bytes datagram)
{
    BIO_ADDR *unused = BIO_ADDR_new();
    dtls_set_input(session, datagram);
    bool valid = unused && DTLSv1_listen(session->ssl, unused) == 1;
    BIO_ADDR_free(unused);
    dtls_set_input(session, (struct bytes){0});
    return valid;
}

enum tls_status dtls_shake(struct dtls_session *session, struct bytes datagram)
{
    dtls_set_input(session, datagram);
    enum tls_status status = tls_handshake(&session->tls_peer);
    session->input.len = 0;
    arm_retransmit(session);
    return status;
}

enum tls_status dtls_read(struct dtls_session *session, uint8_t *buffer, size_t *length)
{
    int got = SSL_read(session->ssl, buffer, DTLS_MESSAGE_MAX);
    *length = got > 0 ? (size_t)got : 0;
    if (got <= 0)
        session->input.len = 0;
    return got > 0 ? TLS_DONE : tls_status(session->ssl, got, &session->tls_peer);
}

bool dtls_write(struct dtls_session *session, struct bytes message)
{
    tls_clear_errors();
    int result = SSL_write(session->ssl, message.data, (int)message.len);
    return result > 0 || tls_status(session->ssl, result, &session->tls_peer) == TLS_DONE;
}

void dtls_say_goodbye(struct dtls_session *session)
{
    /* A peer that has sent its own close_notify is gone. Over SCTP, an answer to it would cause an abort. */
    if (session->ssl && SSL_is_init_finished(session->ssl) && !SSL_get_shutdown(session->ssl))
        tls_send_close_notify(session->ssl);
}

void dtls_end(struct dtls_session *session)
{
    if (session->ssl && session->loop)
        ev_timer_stop(session->loop, &session->retransmit);
    SSL_free(session->ssl);
    session->ssl = NULL;
    tls_peer_free(&session->tls_peer);
}
