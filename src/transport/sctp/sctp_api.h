/* The code that is the same for the kernel's SCTP and for usrsctp. Both follow the socket API of RFC 6458,
 * but their headers differ, so this code is compiled once for each stack.
 *
 * Only sctp_kernel.c and sctp_user.c include this file, after the header of their stack. Each defines
 * set_option, get_option and CHUNK_LIST_OFFSET, which is the offset of the list of chunk types in the result
 * of SCTP_PEER_AUTH_CHUNKS. */
#pragma once

#include "transport/sctp/sctp_socket.h"

#include <errno.h>
#include <stdio.h>

/* Sets a socket option at level IPPROTO_SCTP. On failure, it returns false and sets errno. */
static bool set_option(struct sctp_socket *socket, int name, const void *value, size_t size);

/* Reads a socket option at level IPPROTO_SCTP. On failure, it returns false and sets errno. */
static bool get_option(struct sctp_socket *socket, int name, void *value, socklen_t *size);

/* Sets an option whose value has the given type and initialisers. */
#define SET_OPTION(socket, name, type, ...) set_option(socket, name, &(type){__VA_ARGS__}, sizeof(type))

enum { CHUNK_DATA = 0, CHUNK_FORWARD_TSN = 192, SOCKET_BUFFER = 1 << 20, OLD_KEY = 0, NEW_KEY = 1 };

/* Asks for the notifications that read_notification handles, and for the stream of each received message. */
static inline bool subscribe_to_events(struct sctp_socket *socket)
{
    static const uint16_t events[] = {SCTP_ASSOC_CHANGE, SCTP_SHUTDOWN_EVENT, SCTP_PARTIAL_DELIVERY_EVENT,
                                      SCTP_SEND_FAILED_EVENT};
    for (size_t i = 0; i < COUNT_OF(events); i++)
        if (!SET_OPTION(socket, SCTP_EVENT, struct sctp_event, .se_type = events[i], .se_on = 1))
            return false;
    return SET_OPTION(socket, SCTP_RECVRCVINFO, int, 1);
}

/* Makes the peer authenticate its DATA and FORWARD-TSN chunks, as RFC 6083 4.5 requires. */
static inline bool require_authentication(struct sctp_socket *socket)
{
    return SET_OPTION(socket, SCTP_AUTH_SUPPORTED, struct sctp_assoc_value, .assoc_value = 1) &&
           SET_OPTION(socket, SCTP_AUTH_CHUNK, struct sctp_authchunk, CHUNK_DATA) &&
           SET_OPTION(socket, SCTP_AUTH_CHUNK, struct sctp_authchunk, CHUNK_FORWARD_TSN);
}

/* Applies the request's settings. Call it before the socket listens or connects. */
static inline bool configure_socket(struct sctp_socket *socket, const struct sctp_request *request,
                                    struct problem *problem)
{
    const struct sctp_tuning *tuning = request->tuning;
    bool ok =
        subscribe_to_events(socket) && SET_OPTION(socket, SCTP_NODELAY, int, 1) &&
        SET_OPTION(socket, SCTP_FRAGMENT_INTERLEAVE, int, 0) &&
        SET_OPTION(socket, SCTP_PR_SUPPORTED, struct sctp_assoc_value, .assoc_value = 1) &&
        SET_OPTION(socket, SCTP_INITMSG, struct sctp_initmsg, .sinit_num_ostreams = (uint16_t)tuning->streams,
                   .sinit_max_instreams = (uint16_t)tuning->streams,
                   .sinit_max_init_timeo = (uint16_t)mono_min(tuning->rto_max, UINT16_MAX)) &&
        SET_OPTION(socket, SCTP_RTOINFO, struct sctp_rtoinfo, .srto_initial = (uint32_t)tuning->rto_initial,
                   .srto_min = (uint32_t)tuning->rto_min, .srto_max = (uint32_t)tuning->rto_max) &&
        SET_OPTION(socket, SCTP_ASSOCINFO, struct sctp_assocparams,
                   .sasoc_asocmaxrxt = (uint16_t)tuning->retransmissions) &&
        SET_OPTION(socket, SCTP_PEER_ADDR_PARAMS, struct sctp_paddrparams, .spp_flags = SPP_HB_ENABLE,
                   .spp_hbinterval = (uint32_t)tuning->heartbeat,
                   .spp_pathmaxrxt = (uint16_t)tuning->path_retransmissions);
    if (!ok)
        return FAIL(problem, "SCTP refuses our settings: %s", errno_label(errno).text);
    if (url_is(request->url, SCHEME_SECURE) && !require_authentication(socket))
        return FAIL(problem, "SCTP-AUTH is not available (%s); it needs Linux 5.5 with hmac and sha1",
                    errno_label(errno).text);
    return true;
}

/* Records how the association ends. The first final cause stays; only SCTP_PEER_CLOSING can be replaced. */
static inline void note_ending(struct sctp_socket *socket, enum sctp_ending ending, const char *why)
{
    if (socket->ending > SCTP_PEER_CLOSING)
        return;
    socket->ending = ending;
    snprintf(socket->why.text, sizeof socket->why.text, "%s", why);
}

/* Handles SCTP_ASSOC_CHANGE. The end of the association is noted but not yet returned, because reports of
 * failed messages may follow it. */
static inline struct sctp_item read_association_change(struct sctp_socket *socket,
                                                       const struct sctp_assoc_change *change)
{
    if (change->sac_state == SCTP_COMM_UP || change->sac_state == SCTP_RESTART)
        return (struct sctp_item){.kind =
                                      change->sac_state == SCTP_COMM_UP ? SCTP_ITEM_UP : SCTP_ITEM_RESTART,
                                  .stream = change->sac_outbound_streams};
    if (change->sac_state == SCTP_SHUTDOWN_COMP)
        note_ending(socket, SCTP_CLOSED_ORDERLY, "the peer closed the association");
    else if (change->sac_state == SCTP_COMM_LOST)
        note_ending(socket, SCTP_LOST, "the association was aborted or timed out");
    else
        note_ending(socket, SCTP_FAILED, "connection refused");
    return (struct sctp_item){.kind = SCTP_ITEM_OTHER};
}

/* Turns a notification into an item. It copies the bytes, because they may be misaligned or too few. */
static inline struct sctp_item read_notification(struct sctp_socket *socket, struct bytes data)
{
    union sctp_notification notification = {0};
    struct sctp_send_failed_event failure = {0};
    memcpy(&notification, data.data, size_min(data.len, sizeof notification));
    switch (notification.sn_header.sn_type) {
    case SCTP_ASSOC_CHANGE:
        return read_association_change(socket, &notification.sn_assoc_change);
    case SCTP_SEND_FAILED_EVENT:
        memcpy(&failure, data.data, size_min(data.len, sizeof failure));
        return (struct sctp_item){.kind = SCTP_ITEM_SEND_FAILED, .context = failure.ssfe_info.snd_context};
    case SCTP_PARTIAL_DELIVERY_EVENT:
        return (struct sctp_item){.kind = SCTP_ITEM_PARTIAL_ABORTED};
    case SCTP_SHUTDOWN_EVENT:
        note_ending(socket, SCTP_PEER_CLOSING, "the peer closed the association");
        break;
    default:
        break;
    }
    return (struct sctp_item){.kind = SCTP_ITEM_OTHER};
}

/* Turns the result of a receive call into an item. `got`, `flags` and errno must be as that call left
 * them. */
static inline struct sctp_item read_result(struct sctp_socket *socket, const uint8_t *buffer, ssize_t got,
                                           int flags, uint16_t stream)
{
    if (got > 0 && flags & MSG_NOTIFICATION)
        return read_notification(socket, (struct bytes){buffer, (size_t)got});
    if (got > 0)
        return (struct sctp_item){.kind = SCTP_ITEM_DATA,
                                  .data = {buffer, (size_t)got},
                                  .complete = flags & MSG_EOR,
                                  .stream = stream};
    if (got == 0)
        note_ending(socket, SCTP_PEER_CLOSING, "the peer closed the association");
    else if (errno != EAGAIN)
        note_ending(socket, SCTP_FAILED, errno_label(errno).text);
    return (struct sctp_item){.kind = socket->ending == SCTP_ALIVE ? SCTP_ITEM_NONE : SCTP_ITEM_END};
}

/* Translates our send options to the parameters of the stack's send call. */
static inline struct sctp_sendv_spa send_parameters(struct sctp_send_options options)
{
    return (struct sctp_sendv_spa){
        .sendv_flags = SCTP_SEND_SNDINFO_VALID | (options.lifetime_ms ? SCTP_SEND_PRINFO_VALID : 0),
        .sendv_sndinfo = {.snd_sid = options.stream,
                          .snd_flags = options.ack_at_once ? SCTP_SACK_IMMEDIATELY : 0,
                          .snd_context = options.context},
        .sendv_prinfo = {.pr_policy = SCTP_PR_SCTP_TTL, .pr_value = options.lifetime_ms},
    };
}

/* Sets backlog->window_closed, and returns false if the association has ended. Call it after reading the size
 * of the backlog: a stack forgets its backlog when the association ends, and that must not look like an
 * acknowledgement. */
static inline bool read_status(struct sctp_socket *socket, struct sctp_backlog *backlog)
{
    struct sctp_status status = {0};
    if (!get_option(socket, SCTP_STATUS, &status, &(socklen_t){sizeof status}) ||
        status.sstat_state == SCTP_CLOSED)
        return false;
    backlog->window_closed = status.sstat_rwnd < 2 * size_max(status.sstat_fragmentation_point, 1500);
    return true;
}

/* Implements `peer_authenticates` of struct sctp_ops. */
static inline bool peer_authenticates(struct sctp_socket *socket)
{
    union {
        struct sctp_authchunks list;
        uint8_t room[sizeof(struct sctp_authchunks) + 260];
    } chunks = {.room = {0}};
    socklen_t size = sizeof chunks;
    if (!get_option(socket, SCTP_PEER_AUTH_CHUNKS, &chunks, &size) || size <= CHUNK_LIST_OFFSET)
        return false;
    return memchr(chunks.room + CHUNK_LIST_OFFSET, CHUNK_DATA, size - CHUNK_LIST_OFFSET) != NULL;
}

/* Implements `change_key` of struct sctp_ops. */
static inline bool change_key(struct sctp_socket *socket, enum sctp_key_step step, const uint8_t *key)
{
    if (step == SCTP_KEY_USE)
        return SET_OPTION(socket, SCTP_AUTH_ACTIVE_KEY, struct sctp_authkeyid, .scact_keynumber = NEW_KEY);
    if (step == SCTP_KEY_DROP_OLD)
        return SET_OPTION(socket, SCTP_AUTH_DELETE_KEY, struct sctp_authkeyid, .scact_keynumber = OLD_KEY);
    uint8_t option[sizeof(struct sctp_authkey) + SCTP_KEY_LEN];
    memcpy(option, &(struct sctp_authkey){.sca_keynumber = NEW_KEY, .sca_keylength = SCTP_KEY_LEN},
           sizeof(struct sctp_authkey));
    memcpy(option + offsetof(struct sctp_authkey, sca_key), key, SCTP_KEY_LEN);
    bool ok = set_option(socket, SCTP_AUTH_KEY, option, sizeof option);
    explicit_bzero(option, sizeof option);
    return ok;
}
