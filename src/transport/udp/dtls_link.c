/* Sends to a collector over DTLS on UDP.
 *
 * A collector that restarts loses the session and drops our records without a word, and OpenSSL has no
 * heartbeat. So a fresh handshake is made at intervals, from a new port, while the old session still
 * carries the records. If it fails, the collector is down. */
#include "transport/net/datagram_writer.h"
#include "transport/tls/dtls_session.h"
#include "transport/udp/udp.h"
#include "weir/base/list.h"
#include "weir/base/log.h"
#include "weir/transport/net/errors.h"
#include "weir/transport/net/watchers.h"

#include <errno.h>
#include <stdlib.h>

/* A session with its socket. */
struct leg {
    struct dtls_session session;
    struct dtls_link *owner;
    struct datagram_writer writer;
    ev_io watcher;
    bool established;
};

struct dtls_link {
    struct link link;
    struct ev_loop *loop;
    struct link_settings settings;
    struct resolver resolver;
    size_t turn; /* which of the name's addresses to use; moves on when one fails */
    struct leg legs[2];
    struct leg *current, *shaking; /* either may be NULL */
    uint16_t local_port;
    ev_timer renewal; /* when the next handshake starts, is too late, or has settled */
    struct log_limit log;
    bool batching;
    struct buffer records, infos;
    uint64_t acknowledged;
};

/* A handshake retransmits by itself, and an error on the socket wakes its watcher. */
static void emit(struct dtls_session *session, struct bytes datagram)
{
    struct leg *leg = (struct leg *)session;
    struct dtls_link *dtls = leg->owner;
    if (dtls->batching) {
        buffer_put(&dtls->records, datagram.data, datagram.len);
        buffer_put(&dtls->infos, &(struct message_info){.length = (uint32_t)datagram.len},
                   sizeof(struct message_info));
    } else if (send(leg->writer.fd, datagram.data, datagram.len, 0) < 0 && datagram_error_is_fatal(errno) &&
               leg == dtls->shaking) {
        link_break(&dtls->link, "%s", errno_label(errno).text);
        timer_restart(dtls->loop, &dtls->renewal, 0); /* which reports it */
    }
}

static void end_leg(struct leg *leg)
{
    if (!leg)
        return;
    dtls_say_goodbye(&leg->session);
    dtls_end(&leg->session);
    ev_io_stop(leg->owner->loop, &leg->watcher);
    datagram_writer_close(&leg->writer);
}

static void fit_path(struct dtls_link *dtls)
{
    SSL_set_mtu(dtls->current->session.ssl, (long)datagram_writer_path_size(&dtls->current->writer));
    dtls->link.message_size = DTLS_get_data_mtu(dtls->current->session.ssl);
}

static void await_renewal(struct dtls_link *dtls)
{
    dtls->shaking = NULL;
    ev_timer_stop(dtls->loop, &dtls->renewal);
    if (dtls->settings.rehandshake != MONO_NEVER)
        timer_restart(dtls->loop, &dtls->renewal, dtls->settings.rehandshake);
}

static void take_over(struct dtls_link *dtls)
{
    struct leg *old = dtls->current;
    end_leg(old);
    dtls->current = dtls->shaking;
    dtls->local_port = dtls->current->writer.local_port;
    fit_path(dtls);
    await_renewal(dtls);
    dtls->link.notify(dtls->link.owner, &dtls->link, old ? LINK_RENEWED : LINK_OPENED);
}

static void shake(struct dtls_link *dtls, struct bytes datagram)
{
    struct leg *leg = dtls->shaking;
    enum tls_status status = dtls_shake(&leg->session, datagram);
    if (status == TLS_CLOSED || status == TLS_FAILED)
        tls_peer_break_link(&leg->session.tls_peer, &dtls->link, true);
    leg->established = status == TLS_DONE;
    if (dtls->link.broken)
        dtls->link.notify(dtls->link.owner, &dtls->link, LINK_BROKEN);
    else if (leg->established && dtls->current)
        timer_restart(dtls->loop, &dtls->renewal, dtls->link.settle);
    else if (leg->established)
        take_over(dtls);
}

/* A collector has nothing to say but goodbye. One that says it to a fresh session has no room for a second,
 * and so still has the first. */
static void listen_to(struct leg *leg, struct bytes datagram)
{
    struct dtls_link *dtls = leg->owner;
    uint8_t ignored[DTLS_MESSAGE_MAX];
    size_t length;
    enum tls_status status = TLS_DONE;
    dtls_set_input(&leg->session, datagram);
    while (status == TLS_DONE)
        status = dtls_read(&leg->session, ignored, &length);
    if (status != TLS_CLOSED && status != TLS_FAILED)
        return;
    if (leg == dtls->current) {
        tls_peer_break_link(&leg->session.tls_peer, &dtls->link, false);
    } else {
        end_leg(leg);
        await_renewal(dtls);
    }
}

static void on_socket(struct ev_loop *loop, ev_io *watcher, int events)
{
    struct leg *leg = CONTAINER_OF(watcher, struct leg, watcher);
    struct dtls_link *dtls = leg->owner;
    struct link *link = &dtls->link;
    uint8_t datagram[DTLS_MESSAGE_MAX + 2048];
    size_t got = sizeof datagram;
    int error = datagram_writer_listen(&leg->writer, datagram, &got);
    if (got > 0 && !leg->established) {
        shake(dtls, (struct bytes){datagram, got});
        return;
    }
    if (got > 0)
        listen_to(leg, (struct bytes){datagram, got});
    else if (datagram_error_is_fatal(error))
        link_break(link, "%s", errno_label(error).text);
    else if (error == EMSGSIZE && leg == dtls->current)
        fit_path(dtls);
    if (events & EV_WRITE)
        watch(loop, watcher, watcher->fd, EV_READ);
    if (link->broken || events & EV_WRITE)
        link->notify(link->owner, link, link->broken ? LINK_BROKEN : LINK_WRITABLE);
}

/* A session that works is not given up for want of a descriptor for its successor. */
static void put_off_renewal(struct dtls_link *dtls, const char *why)
{
    log_limited(&dtls->log, clock_now().mono, LOG_LEVEL_WARN, dtls->settings.url->text,
                "cannot start a fresh handshake, %s; the session goes on (rehandshake)", why);
    dtls->shaking = NULL;
    timer_restart(dtls->loop, &dtls->renewal, mono_min(dtls->settings.rehandshake, SECONDS(1)));
}

static void start_handshake(struct dtls_link *dtls)
{
    struct leg *leg = dtls->shaking = &dtls->legs[dtls->current == dtls->legs];
    *leg = (struct leg){.session = {.loop = dtls->loop, .emit = emit},
                        .owner = dtls,
                        .writer = {.fd = -1, .local_port = dtls->current ? 0 : dtls->local_port}};
    ev_init(&leg->watcher, on_socket);
    struct link attempt = {0};
    bool dialled = datagram_writer_dial(&leg->writer, &dtls->resolver, &dtls->turn, &attempt);
    if (!dialled && dtls->current && error_is_shortage(errno)) {
        put_off_renewal(dtls, attempt.why.text);
    } else if (dialled &&
               dtls_connect(&leg->session, &dtls->settings, datagram_writer_path_size(&leg->writer))) {
        watch(dtls->loop, &leg->watcher, leg->writer.fd, EV_READ);
        shake(dtls, (struct bytes){0});
    } else {
        link_break(&dtls->link, "%s", dialled ? "out of memory" : attempt.why.text);
        dtls->link.notify(dtls->link.owner, &dtls->link, LINK_BROKEN);
    }
}

/* A name that cannot be looked up for the moment is no reason to leave a session. */
static void on_resolved(struct resolver *resolver)
{
    struct dtls_link *dtls = CONTAINER_OF(resolver, struct dtls_link, resolver);
    if (dtls->current && !resolver->found.count) {
        resolver->found = (struct address_list){{dtls->current->writer.peer}, 1};
    } else if (dtls->current) {
        dtls->turn = address_list_find(&resolver->found, &dtls->current->writer.peer);
    }
    if (dtls->current)
        timer_restart(dtls->loop, &dtls->renewal, dtls->settings.timeout);
    start_handshake(dtls);
}

static void on_renewal(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    struct dtls_link *dtls = CONTAINER_OF(timer, struct dtls_link, renewal);
    if (dtls->shaking && dtls->shaking->established && !dtls->link.broken) {
        take_over(dtls);
        return;
    }
    if (dtls->shaking) {
        link_break(&dtls->link, "it did not answer a fresh handshake within %s (rehandshake, timeout)",
                   duration_label(dtls->settings.timeout).text);
        dtls->link.notify(dtls->link.owner, &dtls->link, LINK_BROKEN);
        return;
    }
    resolver_start(&dtls->resolver, dtls->settings.url->host, dtls->settings.url->port);
}

static void dtls_open(struct link *link)
{
    struct dtls_link *dtls = (struct dtls_link *)link;
    dtls->acknowledged = 0;
    resolver_start(&dtls->resolver, dtls->settings.url->host, dtls->settings.url->port);
}

static bool encrypt(struct dtls_link *dtls, struct message_run messages)
{
    bool ok = true;
    buffer_clear(&dtls->records);
    buffer_clear(&dtls->infos);
    dtls->batching = true;
    for (size_t i = 0; ok && i < messages.count; messages.data += messages.infos[i++].length)
        ok = dtls_write(&dtls->current->session, (struct bytes){messages.data, messages.infos[i].length});
    dtls->batching = false;
    if (!ok)
        tls_peer_break_link(&dtls->current->session.tls_peer, &dtls->link, false);
    else if (dtls->records.failed || dtls->infos.failed)
        link_break(&dtls->link, "out of memory");
    return !dtls->link.broken;
}

/* Records that the socket has no room for are thrown away, and their messages encrypted again later. */
static size_t dtls_send(struct link *link, struct message_run messages)
{
    struct dtls_link *dtls = (struct dtls_link *)link;
    struct leg *leg = dtls->current;
    if (!encrypt(dtls, messages))
        return 0;
    struct message_run records = {dtls->records.data, (const struct message_info *)dtls->infos.data,
                                  messages.count};
    size_t sent = datagram_writer_send(&leg->writer, records, link);
    for (size_t i = 0; i < sent && !link->broken; i++)
        dtls->acknowledged += messages.infos[i].length;
    if (sent < messages.count && !link->broken)
        watch(dtls->loop, &leg->watcher, leg->writer.fd, EV_READ | EV_WRITE);
    return sent;
}

static struct link_progress dtls_progress(struct link *link)
{
    return (struct link_progress){.acknowledged = ((struct dtls_link *)link)->acknowledged,
                                  .answering = true};
}

static void dtls_close(struct link *link, bool orderly)
{
    struct dtls_link *dtls = (struct dtls_link *)link;
    dtls->turn += !orderly;
    resolver_cancel(&dtls->resolver);
    end_leg(dtls->current);
    end_leg(dtls->shaking);
    dtls->current = dtls->shaking = NULL;
    ev_timer_stop(dtls->loop, &dtls->renewal);
    buffer_free(&dtls->records);
    buffer_free(&dtls->infos);
}

static void dtls_free(struct link *link)
{
    dtls_close(link, true);
    free(link);
}

void dtls_link_recheck(struct link *link, const struct credentials *credentials)
{
    struct dtls_link *dtls = (struct dtls_link *)link;
    dtls->settings.credentials = credentials;
    for (size_t i = 0; i < COUNT_OF(dtls->legs); i++)
        tls_peer_recheck_link(&dtls->legs[i].session.tls_peer, credentials, link);
}

struct link *dtls_link(struct ev_loop *loop, const struct link_settings *settings)
{
    static const struct link_ops ops = {
        .open = dtls_open,
        .send = dtls_send,
        .progress = dtls_progress,
        .close = dtls_close,
        .free = dtls_free,
    };
    struct dtls_link *dtls = malloc(sizeof *dtls);
    if (!dtls)
        return NULL;
    /* A listener that has no room for us can say so only after the handshake. */
    *dtls =
        (struct dtls_link){.link = {.ops = &ops, .message_limit = DTLS_MESSAGE_MAX, .settle = LINK_SETTLE_MS},
                           .loop = loop,
                           .settings = *settings};
    resolver_init(&dtls->resolver, loop, on_resolved);
    dtls->resolver.source = settings->source;
    ev_init(&dtls->renewal, on_renewal);
    return &dtls->link;
}
