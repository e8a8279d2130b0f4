/* Accepts connections, and pauses while the owner or this host has no room for more. */
#include "weir/transport/net/acceptor.h"

#include "weir/base/list.h"
#include "weir/base/log.h"
#include "weir/transport/net/errors.h"
#include "weir/transport/net/watchers.h"

#include <assert.h>
#include <errno.h>
#include <unistd.h>

bool accept_must_pause(const char *name, struct log_limit *limit, int error)
{
    /* Linux reports the error of a connection that failed in the backlog. That connection is then gone, so
     * the next call can succeed. */
    static const int connection_errors[] = {EINTR,  ECONNABORTED, EPROTO,    ENOPROTOOPT, ENETDOWN,
                                            ENONET, ENETUNREACH,  EHOSTDOWN, EHOSTUNREACH};
    for (size_t i = 0; i < COUNT_OF(connection_errors); i++)
        if (error == connection_errors[i])
            return false;
    log_limited(limit, clock_now().mono, LOG_LEVEL_WARN, name, "cannot accept connections, %s; they wait",
                errno_label(error).text);
    return true;
}

/* Always returns false, which is the result of acceptor_run after a pause. */
static bool pause_accepting(struct acceptor *acceptor)
{
    ev_io_stop(acceptor->loop, &acceptor->watcher);
    timer_restart(acceptor->loop, &acceptor->pause, ACCEPT_PAUSE_MS);
    return false;
}

bool acceptor_run(struct acceptor *acceptor, int most)
{
    while (most--) {
        if (acceptor->has_room && !acceptor->has_room(acceptor))
            return pause_accepting(acceptor);
        union socket_address from = {0};
        int fd =
            accept4(acceptor->watcher.fd, &from.any, &(socklen_t){sizeof from}, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (fd >= 0)
            acceptor->take(acceptor, fd, &from);
        else if (errno == EAGAIN)
            break;
        else if (accept_must_pause(*acceptor->name, &acceptor->log, errno))
            return pause_accepting(acceptor);
    }
    return true;
}

static void on_readable(struct ev_loop *loop, ev_io *watcher, int events)
{
    (void)loop, (void)events;
    acceptor_run(CONTAINER_OF(watcher, struct acceptor, watcher), ACCEPTS_PER_WAKE);
}

static void on_pause_over(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)events;
    ev_io_start(loop, &CONTAINER_OF(timer, struct acceptor, pause)->watcher);
}

void acceptor_start(struct acceptor *acceptor, int fd)
{
    assert(acceptor->loop && acceptor->name && acceptor->take);
    ev_init(&acceptor->pause, on_pause_over);
    ev_init(&acceptor->watcher, on_readable);
    watch(acceptor->loop, &acceptor->watcher, fd, EV_READ);
}

void acceptor_close(struct acceptor *acceptor)
{
    ev_io_stop(acceptor->loop, &acceptor->watcher);
    ev_timer_stop(acceptor->loop, &acceptor->pause);
    close(acceptor->watcher.fd);
}
