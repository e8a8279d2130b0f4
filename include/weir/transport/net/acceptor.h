/* Accepts the connections of a listening socket.
 *
 * A connection that cannot be accepted keeps the socket readable, which would keep the event loop busy. So
 * the acceptor logs the cause, and pauses before it tries again. */
#pragma once

#include "weir/base/log.h"
#include "weir/transport/net/socket.h"

enum { ACCEPTS_PER_WAKE = 64, ACCEPT_PAUSE_MS = 100 };

struct acceptor {
    /* The owner sets these four members before acceptor_start. */
    struct ev_loop *loop;
    const char *const *name; /* for the log; a pointer, because a reload may replace the text */
    /* Returns whether the owner can take another connection. While it cannot, peers wait in the backlog. May
     * be NULL. */
    bool (*has_room)(struct acceptor *acceptor);
    /* Hands over a new, non-blocking connection. The callee must close `fd`. */
    void (*take)(struct acceptor *acceptor, int fd, const union socket_address *from);

    ev_io watcher;
    ev_timer pause;
    struct log_limit log;
};

/* Starts accepting on the listening socket `fd`, which the acceptor owns from here on. */
void acceptor_start(struct acceptor *acceptor, int fd);

/* Accepts up to `most` waiting connections without returning to the loop. Returns false if it had to pause,
 * and so may have left some waiting. */
bool acceptor_run(struct acceptor *acceptor, int most);

/* Stops accepting, and closes the listening socket. */
void acceptor_close(struct acceptor *acceptor);

/* Returns whether an error of accept would repeat at once, so that the caller must pause. It logs such an
 * error. The caller handles EAGAIN itself. */
bool accept_must_pause(const char *name, struct log_limit *limit, int error);
