/* Connects to the addresses of a name, one after the other, until one accepts. */
#include "transport/net/dialer.h"

#include "weir/base/list.h"
#include "weir/transport/net/errors.h"
#include "weir/transport/net/socket.h"
#include "weir/transport/net/watchers.h"

#include <errno.h>
#include <unistd.h>

/* Starts to connect to the next address. If none is left, it reports the last error. `error` is that of the
 * previous address, or 0. */
static void try_next(struct dialer *dialer, int error)
{
    const struct address_list *found = &dialer->resolver.found;
    while (dialer->tried < found->count) {
        const union socket_address *address =
            &found->addresses[(dialer->first + dialer->tried++) % found->count];
        int fd = socket(address->any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
        if (fd >= 0 && socket_send_from(fd, &dialer->resolver.source, 0) &&
            (connect(fd, &address->any, socket_address_len(address)) == 0 || errno == EINPROGRESS)) {
            watch(dialer->resolver.loop, &dialer->connecting, fd, EV_WRITE);
            return;
        }
        error = errno;
        dialer->local_shortage |= error_is_shortage(error);
        if (fd >= 0)
            close(fd);
    }
    dialer->done(dialer, -1,
                 error ? socket_explain_connect(error, &dialer->resolver.source).text
                       : dialer->resolver.why.text);
}

/* A socket that connects to a closed local port can be given that same port as its own, if the port is in the
 * ephemeral range. It is then connected to itself. */
static bool is_self_connected(int fd)
{
    union socket_address local = {0}, remote = {0};
    return getsockname(fd, &local.any, &(socklen_t){sizeof local}) == 0 &&
           getpeername(fd, &remote.any, &(socklen_t){sizeof remote}) == 0 &&
           memcmp(&local.v6, &remote.v6, sizeof local.v6) == 0;
}

static void on_connected(struct ev_loop *loop, ev_io *watcher, int events)
{
    (void)events;
    struct dialer *dialer = CONTAINER_OF(watcher, struct dialer, connecting);
    int fd = watcher->fd, error = is_self_connected(fd) ? ECONNREFUSED : socket_error(fd);
    ev_io_stop(loop, watcher);
    if (!error) {
        dialer->done(dialer, fd, NULL);
        return;
    }
    close(fd);
    try_next(dialer, error);
}

static void on_resolved(struct resolver *resolver)
{
    struct dialer *dialer = CONTAINER_OF(resolver, struct dialer, resolver);
    dialer->local_shortage = resolver->local_shortage;
    try_next(dialer, 0);
}

void dialer_init(struct dialer *dialer, struct ev_loop *loop,
                 void (*done)(struct dialer *dialer, int fd, const char *why))
{
    *dialer = (struct dialer){.done = done};
    resolver_init(&dialer->resolver, loop, on_resolved);
    ev_init(&dialer->connecting, on_connected);
}

void dialer_start(struct dialer *dialer, const struct url *url)
{
    dialer->tried = 0;
    resolver_start(&dialer->resolver, url->host, url->port);
}

void dialer_cancel(struct dialer *dialer)
{
    resolver_cancel(&dialer->resolver);
    if (!ev_is_active(&dialer->connecting))
        return;
    ev_io_stop(dialer->resolver.loop, &dialer->connecting);
    close(dialer->connecting.fd);
    dialer->first += dialer->tried;
}
