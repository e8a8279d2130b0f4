/* Opens a TCP connection to a URL: looks the name up, then tries each of its addresses. */
#pragma once

#include "transport/net/resolver.h"

struct dialer {
    struct resolver resolver;
    ev_io connecting;
    size_t tried;
    size_t first;        /* the address to start with; an attempt that is cancelled moves it on */
    bool local_shortage; /* a shortage on this host kept it from trying every address */
    /* `fd` is the callee's, or -1 with the cause in `why`. */
    void (*done)(struct dialer *dialer, int fd, const char *why);
};

void dialer_init(struct dialer *dialer, struct ev_loop *loop,
                 void (*done)(struct dialer *dialer, int fd, const char *why));
void dialer_start(struct dialer *dialer, const struct url *url);
void dialer_cancel(struct dialer *dialer);
