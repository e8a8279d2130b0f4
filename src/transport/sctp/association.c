/* Turns what an SCTP socket delivers into whole messages, and runs DTLS over the socket (RFC 6083). */
#include "transport/sctp/association.h"

#include "weir/base/list.h"
#include "weir/transport/link_settings.h"
#include "weir/transport/receiver.h"

#include <assert.h>
#include <errno.h>

enum {
    MESSAGE_BYTES_MAX = 65535,
    RETRY_MS = 5,
    /* How long a link delays its ChangeCipherSpec. The peer's stack acknowledges our key exchange before the
     * peer's process has derived the key. If our Finished message arrived in between, the peer would drop it,
     * and the handshake would wait for a retransmission timeout. */
    KEY_DERIVATION_MS = 20,
};

static void queue_dtls_records(struct dtls_session *session, struct bytes dtls_records)
{
    buffer_put(&((struct association *)session)->dtls_records, dtls_records.data, dtls_records.len);
}

/* Has the owner call association_next, which tries again to send DTLS records and to change the key. */
static void on_retry(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    const struct sctp_socket *socket = CONTAINER_OF(timer, struct association, retry)->socket;
    socket->ready(socket->owner);
}

void association_init(struct association *association, struct ev_loop *loop, struct sctp_socket *socket,
                      const struct receiver_settings *listener, const struct link_settings *link)
{
    assert((listener == NULL) != (link == NULL));
    *association = (struct association){.session.emit = queue_dtls_records,
                                        .loop = loop,
                                        .socket = socket,
                                        .listener = listener,
                                        .link = link,
                                        .secure = listener ? listener->credentials : link->credentials};
    ev_init(&association->retry, on_retry);
}

static enum association_event fail(struct association *association, enum refusal reason, const char *detail)
{
    tls_peer_refuse(&association->session.tls_peer, reason, detail);
    return ASSOCIATION_FAILED;
}

/* Adds the SCTP-AUTH key as soon as the DTLS master secret exists, because the peer's Finished message
 * arrives under that key (RFC 6083 4.8). Returns false if the key cannot be derived or added. */
static bool add_key(struct association *association)
{
    static const char label[] = "EXPORTER_DTLS_OVER_SCTP";
    SSL *ssl = association->session.ssl;
    if (association->key != KEY_EMPTY || !SSL_get_session(ssl) ||
        !SSL_SESSION_get_master_key(SSL_get_session(ssl), NULL, 0))
        return true;
    uint8_t key[SCTP_KEY_LEN];
    bool ok = SSL_export_keying_material(ssl, key, sizeof key, label, strlen(label), NULL, 0, 0) == 1 &&
              association->socket->ops->change_key(association->socket, SCTP_KEY_ADD, key);
    OPENSSL_cleanse(key, sizeof key);
    association->key = KEY_ADDED;
    return ok;
}

/* Returns whether the backlog is empty, and was first seen empty at least `duration` ago. */
static bool all_acked_for(struct association *association, mono_ms duration)
{
    struct sctp_backlog backlog;
    mono_ms now = clock_now().mono;
    if (!association->socket->ops->backlog(association->socket, &backlog) || backlog.bytes)
        return false;
    if (!association->all_acked_since)
        association->all_acked_since = now;
    return now - association->all_acked_since >= duration;
}

/* Sends the waiting DTLS records reliably on stream 0, each as one SCTP message (RFC 6083 4.1, 4.4). The
 * ChangeCipherSpec waits until the peer has acknowledged everything before it (4.7), and is the last message
 * under the old key. Returns false if the socket fails or memory runs out. */
static bool send_dtls_records(struct association *association)
{
    struct sctp_socket *socket = association->socket;
    struct buffer *dtls_records = &association->dtls_records;
    for (size_t length; (length = dtls_record_length(buffer_bytes(dtls_records)));
         buffer_cut(dtls_records, 0, length)) {
        bool changes_cipher = dtls_records->data[0] == DTLS_CHANGE_CIPHER;
        if (changes_cipher && !all_acked_for(association, association->link ? KEY_DERIVATION_MS : 0))
            break;
        int error = socket->ops->send(socket, (struct bytes){dtls_records->data, length},
                                      (struct sctp_send_options){.ack_at_once = true});
        if (error == EAGAIN)
            break;
        if (error || (changes_cipher && !socket->ops->change_key(socket, SCTP_KEY_USE, NULL)))
            return false;
        if (changes_cipher)
            association->key = KEY_IN_USE;
    }
    /* Anybody who saw the association begin can compute the empty key, so we must stop accepting it. */
    if (association->established && association->key == KEY_IN_USE && all_acked_for(association, 0) &&
        socket->ops->change_key(socket, SCTP_KEY_DROP_OLD, NULL))
        association->key = KEY_OLD_DROPPED;
    if (dtls_records->len || (association->established && association->key != KEY_OLD_DROPPED))
        timer_restart(association->loop, &association->retry, RETRY_MS);
    return !dtls_records->failed;
}

/* Passes one DTLS record to the handshake, and starts the handshake if necessary. A link starts it with an
 * empty `record`. */
static enum association_event continue_handshake(struct association *association, struct bytes record)
{
    struct dtls_session *session = &association->session;
    if (!session->ssl) {
        /* An IPFIX or NetFlow message starts with a zero byte, and a DTLS record never does. */
        if (record.len && record.data[0] == 0)
            return fail(association, REFUSAL_PLAINTEXT, "");
        if (!association->socket->ops->peer_authenticates(association->socket))
            return fail(association, REFUSAL_HANDSHAKE, "it does not use SCTP-AUTH, which RFC 6083 requires");
        if (!(association->link ? dtls_connect(session, association->link, DTLS_MESSAGE_MAX)
                                : dtls_accept(session, association->listener, DTLS_MESSAGE_MAX)))
            return fail(association, REFUSAL_HANDSHAKE, "out of memory");
    }
    enum tls_status status = dtls_shake(session, record);
    if (status == TLS_CLOSED || status == TLS_FAILED)
        return ASSOCIATION_FAILED;
    if (!add_key(association))
        return fail(association, REFUSAL_HANDSHAKE, "SCTP refuses the key");
    association->established = status == TLS_DONE;
    return association->established ? ASSOCIATION_ESTABLISHED : ASSOCIATION_PROGRESS;
}

/* Decrypts a DTLS record that has just arrived. If `record` is empty, it decrypts what DTLS has buffered. */
static enum association_event decrypt(struct association *association, struct bytes record,
                                      struct association_buffers *buffers, struct sctp_item *item)
{
    bool is_data = record.len && record.data[0] == DTLS_DATA;
    item->data.data = buffers->plain;
    dtls_set_input(&association->session, record);
    switch (dtls_read(&association->session, buffers->plain, &item->data.len)) {
    case TLS_DONE:
        return ASSOCIATION_MESSAGE;
    case TLS_CLOSED:
        return ASSOCIATION_CLOSED;
    case TLS_FAILED:
        return ASSOCIATION_FAILED;
    case TLS_WANTS_READ:
    case TLS_WANTS_WRITE:
        break;
    }
    return is_data ? ASSOCIATION_BAD_RECORD : ASSOCIATION_PROGRESS;
}

/* Collects the fragments of a message, and handles the message once it is complete. A message that arrives in
 * one piece is not copied. */
static enum association_event take_fragment(struct association *association,
                                            struct association_buffers *buffers, struct sctp_item *item)
{
    struct buffer *partial = &association->partial;
    association->too_long |= partial->len + item->data.len > MESSAGE_BYTES_MAX || partial->failed;
    if (!association->too_long && (partial->len || !item->complete))
        buffer_put(partial, item->data.data, item->data.len);
    if (!item->complete)
        return ASSOCIATION_PROGRESS;

    bool too_long = association->too_long || partial->failed;
    if (partial->len && !too_long)
        item->data = (struct bytes){memcpy(buffers->wire, partial->data, partial->len), partial->len};
    buffer_free(partial);
    association->too_long = false;
    if (too_long)
        return association->established ? ASSOCIATION_TOO_LONG
                                        : fail(association, REFUSAL_HANDSHAKE, "it is not DTLS");
    if (!association->secure)
        return ASSOCIATION_MESSAGE;
    return association->established ? decrypt(association, item->data, buffers, item)
                                    : continue_handshake(association, item->data);
}

static enum association_event read_socket(struct association *association,
                                          struct association_buffers *buffers, struct sctp_item *item)
{
    struct sctp_socket *socket = association->socket;
    *item = socket->ops->receive(socket, buffers->wire);
    switch (item->kind) {
    case SCTP_ITEM_NONE:
        return ASSOCIATION_IDLE;
    case SCTP_ITEM_DATA:
        return take_fragment(association, buffers, item);
    case SCTP_ITEM_UP:
        association->streams = item->stream;
        if (association->listener)
            break;
        association->established = !association->secure;
        return association->secure ? continue_handshake(association, (struct bytes){0})
                                   : ASSOCIATION_ESTABLISHED;
    case SCTP_ITEM_SEND_FAILED:
        return ASSOCIATION_SEND_FAILED;
    case SCTP_ITEM_RESTART:
    case SCTP_ITEM_PARTIAL_ABORTED:
        buffer_free(&association->partial);
        association->too_long = false;
        if (item->kind == SCTP_ITEM_PARTIAL_ABORTED)
            break;
        /* A DTLS session does not outlive its association (RFC 6083 4.2). */
        return association->secure || association->link
                   ? fail(association, REFUSAL_HANDSHAKE, "the peer has restarted")
                   : ASSOCIATION_RESTARTED;
    case SCTP_ITEM_OTHER:
        break;
    case SCTP_ITEM_END:
        fail(association, REFUSAL_HANDSHAKE, socket->why.text);
        return socket->ending <= SCTP_CLOSED_ORDERLY ? ASSOCIATION_CLOSED : ASSOCIATION_FAILED;
    }
    return ASSOCIATION_PROGRESS;
}

enum association_event association_next(struct association *association, struct association_buffers *buffers,
                                        struct sctp_item *item)
{
    *item = (struct sctp_item){0};
    /* Without DTLS, an association is established as soon as it is accepted. */
    if (!association->secure && association->listener && !association->established) {
        association->established = true;
        return ASSOCIATION_ESTABLISHED;
    }
    enum association_event event = ASSOCIATION_PROGRESS;
    if (association->secure && association->established && SSL_has_pending(association->session.ssl))
        event = decrypt(association, (struct bytes){0}, buffers, item);
    if (event == ASSOCIATION_PROGRESS)
        event = read_socket(association, buffers, item);
    /* If the socket refuses the DTLS records, the association is ending, and the next read gives the
     * cause. */
    bool has_work =
        association->dtls_records.len || (association->secure && association->key != KEY_OLD_DROPPED);
    if (has_work && event != ASSOCIATION_CLOSED && !send_dtls_records(association))
        buffer_clear(&association->dtls_records);
    return event;
}

size_t association_memory(const struct association *association)
{
    return association->socket->footprint + association->partial.capacity +
           association->dtls_records.capacity + tls_handshake_memory(&association->session.tls_peer);
}

/* Under DTLS, all data goes in order on stream 0, because OpenSSL drops a DTLS record that 64 others have
 * overtaken. If the socket has no room for the DTLS record, we discard it; the message is encrypted again
 * when the caller retries. */
int association_send(struct association *association, struct bytes message, struct sctp_send_options options)
{
    struct buffer *dtls_records = &association->dtls_records;
    if (!association->secure)
        return association->socket->ops->send(association->socket, message, options);
    size_t start = dtls_records->len;
    options.stream = 0;
    int error = !dtls_write(&association->session, message) ? EPROTO : dtls_records->failed ? ENOMEM : 0;
    if (!error)
        error = association->socket->ops->send(association->socket,
                                               bytes_skip(buffer_bytes(dtls_records), start), options);
    dtls_records->len = start;
    return error;
}

void association_close(struct association *association, bool orderly)
{
    if (!association->socket)
        return;
    if (orderly && association->established && association->socket->ending == SCTP_ALIVE) {
        dtls_say_goodbye(&association->session);
        send_dtls_records(association);
    }
    ev_timer_stop(association->loop, &association->retry);
    association->socket->ops->close(association->socket, orderly);
    association->socket = NULL;
    dtls_end(&association->session);
    buffer_free(&association->partial);
    buffer_free(&association->dtls_records);
}
