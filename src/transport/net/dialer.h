/* Opens a TCP connection to a URL without blocking. It looks the name up, and then tries each of its
 * addresses in turn. */
#pragma once

#include "transport/net/resolver.h"

struct dialer {
    struct resolver resolver; /* the owner may set resolver.source after dialer_init */
    ev_io connecting;         /* active while a connect is under way; it owns the socket */
    size_t tried;             /* the addresses that this attempt has tried */
    /* The index of the address to start with. A cancelled attempt advances it, so that an address that never
     * answers does not hide the others. */
    size_t first;
    bool local_shortage; /* a shortage on this host kept it from trying every address */
    /* Called from the loop with the result. The callee must close `fd`. After a failure, `fd` is -1 and `why`
     * gives the cause. */
    void (*done)(struct dialer *dialer, int fd, const char *why);
};

/* Prepares an idle dialer. It holds no resources while it is idle. */
void dialer_init(struct dialer *dialer, struct ev_loop *loop,
                 void (*done)(struct dialer *dialer, int fd, const char *why));

/* Starts an attempt on an idle dialer. The attempt has no time limit; the owner cancels it. */
void dialer_start(struct dialer *dialer, const struct url *url);

/* Ends the attempt, if there is one, without a call of `done`. */
void dialer_cancel(struct dialer *dialer);
