/* Takes connections off a listening socket. One that cannot be accepted keeps the socket readable, so the
 * acceptor then rests, and says why. */
#pragma once

#include "weir/base/log.h"
#include "weir/transport/net/socket.h"

enum { ACCEPTS_PER_WAKE = 64, ACCEPT_PAUSE_MS = 100 };

struct acceptor {
    /* Set by the owner, before acceptor_start. */
    struct ev_loop *loop;
    const char *const *name;                     /* for the log; a reload may replace the text */
    bool (*has_room)(struct acceptor *acceptor); /* may be NULL; without room, peers wait */
    /* `fd` is the callee's. */
    void (*take)(struct acceptor *acceptor, int fd, const union socket_address *from);

    ev_io watcher;
    ev_timer pause;
    struct log_limit log;
};

/* Takes over `fd`. */
void acceptor_start(struct acceptor *acceptor, int fd);

/* Accepts up to `most` at once. False if it had to leave some waiting. */
bool acceptor_run(struct acceptor *acceptor, int most);
void acceptor_close(struct acceptor *acceptor);

/* Whether an error of accept, other than EAGAIN, would only come again at once. Logs such a one. */
bool accept_must_pause(const char *name, struct log_limit *limit, int error);
