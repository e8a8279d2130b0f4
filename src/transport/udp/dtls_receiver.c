/* The receiver for DTLS on UDP. It has one socket, and finds a datagram's session by the exporter's address
 * and port. It keeps no state for a peer until that peer has returned a cookie. */
#include "transport/net/datagram_reader.h"
#include "transport/tls/admission.h"
#include "transport/tls/dtls_session.h"
#include "transport/udp/udp.h"

#include <openssl/rand.h>
#include <stdlib.h>

enum {
    HANDSHAKE_MTU = 1280 - 48,                /* so that the handshake's datagrams fit any IPv6 path */
    CLIENT_HELLO = 1,                         /* the type of that handshake message */
    RANDOM_OFFSET = DTLS_HEADER_LEN + 12 + 2, /* after the handshake header and the version */
    RANDOM_LEN = 32
};

struct dtls_receiver {
    struct receiver receiver;
    struct ev_loop *loop;
    struct receiver_settings settings;
    struct datagram_reader *reader;
    struct admission admission;
    /* The connections, by endpoint. One endpoint can be in both tables. Its old session ends only when a new
     * one is verified (RFC 6347 4.2.8), so a replayed ClientHello does it no harm. */
    struct table handshaking, established;
    struct list pending;     /* the connections in their handshake */
    struct list by_activity; /* the established ones, the one silent for longest first */
    ev_timer idle;           /* closes the connections that have been silent for too long */
    mono_ms now;             /* the time of the last on_wake */
    /* Answers the ClientHellos of all new peers. It becomes the connection of the first that returns a valid
     * cookie. */
    struct connection *spare;
    uint8_t cookie_key[DTLS_COOKIE_KEY_LEN];
    uint8_t buffer[DTLS_MESSAGE_MAX]; /* the message that was last decrypted */
};

struct connection {
    struct dtls_session session; /* must be first */
    struct dtls_receiver *owner;
    struct datagram_path path;
    struct table *table; /* the table that it is in, or NULL */
    struct table_entry entry;
    struct list node; /* in `pending` or `by_activity` */
    struct admission_entry admission_entry;
    uint8_t random[RANDOM_LEN]; /* from its ClientHello, to recognise a retransmission */
    void *user;                 /* what receiver_events.opened returned; NULL before that */
    mono_ms last_heard;
};

static void emit(struct dtls_session *session, struct bytes datagram)
{
    datagram_answer(&((struct connection *)session)->path, datagram);
}

/* With NULL, it only removes the connection from its table. */
static void move_to_table(struct connection *connection, struct table *table)
{
    if (connection->table)
        table_remove(connection->table, &connection->entry);
    if ((connection->table = table))
        table_insert(table, &connection->entry, &connection->session.peer, sizeof connection->session.peer);
}

/* Frees the connection without telling the peer. `why` is NULL for an orderly close. */
static void close_connection(struct connection *connection, const char *why)
{
    if (connection->user)
        connection->owner->settings.events->closed(connection->user, why);
    admission_leave(&connection->owner->admission, &connection->admission_entry);
    move_to_table(connection, NULL);
    list_remove(&connection->node);
    dtls_end(&connection->session);
    free(connection);
}

static void refuse(struct connection *connection, enum refusal reason, const char *detail)
{
    const struct receiver_settings *settings = &connection->owner->settings;
    settings->events->refused(settings->owner, &connection->session.peer, reason, detail);
    close_connection(connection, NULL);
}

static void disconnect(struct admission_entry *entry, enum refusal reason, const char *detail)
{
    struct connection *connection = CONTAINER_OF(entry, struct connection, admission_entry);
    if (SSL_is_init_finished(connection->session.ssl))
        dtls_say_goodbye(&connection->session);
    refuse(connection, reason, detail);
}

static void on_wake(void *owner)
{
    struct dtls_receiver *dtls = owner;
    dtls->now = clock_now().mono;
    dtls->settings.events->wake(dtls->settings.owner);
}

static void on_idle(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    struct dtls_receiver *dtls = CONTAINER_OF(timer, struct dtls_receiver, idle);
    on_wake(dtls);
    LIST_EACH (connection, &dtls->by_activity, struct connection, node) {
        if (dtls->now - connection->last_heard < dtls->settings.idle_timeout)
            break;
        dtls_say_goodbye(&connection->session);
        close_connection(connection, "it was silent for too long (idle_timeout)");
    }
}

static void note_activity(struct connection *connection)
{
    connection->last_heard = connection->owner->now;
    list_append(&connection->owner->by_activity, &connection->node);
}

/* Decrypts one record, and delivers its message. With an empty record, it delivers what OpenSSL has kept from
 * before the handshake ended. Returns false if the connection is gone. */
static bool read_record(struct connection *connection, struct bytes record)
{
    struct dtls_receiver *dtls = connection->owner;
    const struct receiver_events *events = dtls->settings.events;
    enum tls_status status;
    size_t length, count = 0;
    dtls_set_input(&connection->session, record);
    for (; (status = dtls_read(&connection->session, dtls->buffer, &length)) == TLS_DONE; count++)
        events->message(connection->user, 0, (struct bytes){dtls->buffer, length});
    if (status == TLS_CLOSED || status == TLS_FAILED) {
        close_connection(connection,
                         status == TLS_FAILED ? buffer_text(&connection->session.tls_peer.detail) : NULL);
        return false;
    }
    if (count)
        note_activity(connection);
    else if (record.len && record.data[0] == DTLS_DATA)
        events->discarded(connection->user, DISCARD_BAD_RECORD);
    return true;
}

/* Gives OpenSSL one record at a time, because its buffer is smaller than the largest datagram. */
static void read_records(struct connection *connection, struct bytes datagram)
{
    for (size_t length; datagram.len; datagram = bytes_skip(datagram, length)) {
        length = dtls_record_length(datagram);
        length = length ? length : datagram.len;
        if (!read_record(connection, (struct bytes){datagram.data, length}))
            return;
    }
}

/* Admits a peer whose handshake is complete, in place of any older session of the same endpoint. */
static void establish(struct connection *connection)
{
    struct dtls_receiver *dtls = connection->owner;
    if (!admission_admit(&dtls->admission, &connection->admission_entry, connection->session.peer.address,
                         &connection->session.tls_peer))
        return;
    struct peer peer = {connection->session.peer, buffer_bytes(&connection->session.tls_peer.names)};
    struct connection *old = TABLE_FIND(&dtls->established, &peer.endpoint, struct connection, entry);
    if (old)
        close_connection(old, "it has started a new session");
    if (!(connection->user = dtls->settings.events->opened(dtls->settings.owner, &peer))) {
        dtls_say_goodbye(&connection->session);
        close_connection(connection, NULL);
        return;
    }
    move_to_table(connection, &dtls->established);
    note_activity(connection);
    read_record(connection, (struct bytes){0});
}

static void continue_handshake(struct connection *connection, struct bytes datagram)
{
    struct tls_peer *tls_peer = &connection->session.tls_peer;
    enum tls_status status = dtls_shake(&connection->session, datagram);
    if (status == TLS_DONE)
        establish(connection);
    else if (status == TLS_CLOSED || status == TLS_FAILED)
        refuse(connection, tls_peer->refusal, buffer_text(&tls_peer->detail));
    else
        admission_charge(&connection->owner->admission, &connection->admission_entry,
                         tls_handshake_memory(tls_peer));
}

/* Returns NULL if memory runs out. */
static struct connection *new_spare(struct dtls_receiver *dtls)
{
    struct connection *spare = calloc(1, sizeof *spare);
    if (!spare)
        return NULL;
    spare->owner = dtls;
    spare->session = (struct dtls_session){.loop = dtls->loop, .emit = emit, .cookie_key = dtls->cookie_key};
    if (dtls_accept(&spare->session, &dtls->settings, HANDSHAKE_MTU))
        return spare;
    free(spare);
    return NULL;
}

/* Answers with a cookie or, if the ClientHello has a valid one, starts the handshake. */
static void on_client_hello(struct dtls_receiver *dtls, const struct datagram_path *path,
                            const struct endpoint *from, struct bytes hello)
{
    if (dtls->spare && dtls->spare->session.tls_peer.credentials != dtls->settings.credentials) {
        close_connection(dtls->spare, NULL);
        dtls->spare = NULL;
    }
    if (!dtls->spare && !(dtls->spare = new_spare(dtls)))
        return;
    struct connection *connection = dtls->spare;
    connection->path = *path;
    connection->session.peer = *from;
    if (!dtls_check_cookie(&connection->session, hello))
        return;
    dtls->spare = NULL;
    struct connection *stale = TABLE_FIND(&dtls->handshaking, from, struct connection, entry);
    if (stale)
        close_connection(stale, NULL);
    if (!admission_enter(&dtls->admission, &connection->admission_entry, from)) {
        close_connection(connection, NULL);
        return;
    }
    memcpy(connection->random, hello.data + RANDOM_OFFSET, RANDOM_LEN);
    move_to_table(connection, &dtls->handshaking);
    list_append(&dtls->pending, &connection->node);
    continue_handshake(connection, (struct bytes){0});
}

/* Returns whether the datagram starts with a ClientHello other than the one that began either connection. The
 * record must be of epoch 0, and hold the first fragment. Either connection may be NULL. */
static bool is_new_hello(struct bytes data, const struct connection *handshaking,
                         const struct connection *established)
{
    if (data.len < RANDOM_OFFSET + RANDOM_LEN || data.data[0] != DTLS_HANDSHAKE ||
        load_u16(data.data + 3) != 0 || data.data[DTLS_HEADER_LEN] != CLIENT_HELLO ||
        load_uint((struct bytes){data.data + DTLS_HEADER_LEN + 6, 3}))
        return false;
    const uint8_t *random = data.data + RANDOM_OFFSET;
    return (!handshaking || memcmp(handshaking->random, random, RANDOM_LEN) != 0) &&
           (!established || memcmp(established->random, random, RANDOM_LEN) != 0);
}

static void on_datagram(void *owner, const struct datagram_path *path, struct bytes data)
{
    struct dtls_receiver *dtls = owner;
    const struct receiver_settings *settings = &dtls->settings;
    struct endpoint from = socket_endpoint(&path->remote);
    if (!data.len || !receiver_admits(settings, &from))
        return;
    if (!dtls_record_length(data)) {
        bool plain = data.data[0] == 0;
        settings->events->refused(settings->owner, &from, plain ? REFUSAL_PLAINTEXT : REFUSAL_HANDSHAKE,
                                  plain ? "" : "it is not DTLS");
        return;
    }
    struct connection *established = TABLE_FIND(&dtls->established, &from, struct connection, entry);
    bool is_data = data.data[0] == DTLS_DATA;
    struct connection *handshaking =
        is_data ? NULL : TABLE_FIND(&dtls->handshaking, &from, struct connection, entry);
    if (is_new_hello(data, handshaking, established)) {
        on_client_hello(dtls, path, &from, data);
        return;
    }
    /* Both sessions get the datagram, and each drops the records that are not its own. */
    if (established)
        read_records(established, data);
    if (handshaking)
        continue_handshake(handshaking, data);
    if (is_data && !established)
        settings->events->refused(settings->owner, &from, REFUSAL_NO_SESSION, "");
}

static void dtls_close(struct receiver *receiver)
{
    struct dtls_receiver *dtls = (struct dtls_receiver *)receiver;
    datagram_reader_drain(dtls->reader);
    LIST_EACH (connection, &dtls->by_activity, struct connection, node) {
        dtls_say_goodbye(&connection->session);
        close_connection(connection, NULL);
    }
    LIST_EACH (connection, &dtls->pending, struct connection, node)
        close_connection(connection, NULL);
    if (dtls->spare)
        close_connection(dtls->spare, NULL);
    ev_timer_stop(dtls->loop, &dtls->idle);
    admission_free(&dtls->admission);
    table_free(&dtls->handshaking);
    table_free(&dtls->established);
    datagram_reader_free(dtls->reader);
    free(dtls);
}

static uint64_t dtls_kernel_drops(struct receiver *receiver)
{
    return datagram_reader_drops(((struct dtls_receiver *)receiver)->reader);
}

struct receiver *dtls_listen(struct ev_loop *loop, const struct receiver_settings *settings,
                             struct problem *problem)
{
    struct dtls_receiver *dtls = calloc(1, sizeof *dtls);
    if (!dtls)
        out_of_memory();
    struct datagram_sink sink = {
        .wake = on_wake, .take = on_datagram, .owner = dtls, .answers = true, .uses_read_timer = true};
    if (RAND_bytes(dtls->cookie_key, sizeof dtls->cookie_key) != 1)
        problem_set(problem, "no random numbers: %s", openssl_reason());
    else
        dtls->reader = datagram_reader_bind(loop, settings, sink, problem);
    if (!dtls->reader) {
        free(dtls);
        return NULL;
    }
    dtls->receiver = (struct receiver){
        .close = dtls_close,
        .kernel_drops = dtls_kernel_drops,
        .settings = &dtls->settings,
        .admission = &dtls->admission,
    };
    dtls->loop = loop;
    dtls->settings = *settings;
    list_init(&dtls->pending);
    list_init(&dtls->by_activity);
    admission_init(&dtls->admission, loop, &dtls->settings, disconnect);
    ev_timer_init(&dtls->idle, on_idle, 0.5, 0.5);
    ev_timer_start(loop, &dtls->idle);
    return &dtls->receiver;
}
