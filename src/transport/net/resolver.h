/* Looks up a collector's name without blocking the event loop. */
#pragma once

#include "weir/transport/net/socket.h"

struct resolver {
    struct ev_loop *loop;
    ev_io answer;              /* active while a look-up thread is working */
    ev_timer report_timer;     /* reports a result that needed no thread */
    struct address_list found; /* the result; empty after a failure */
    struct problem why;        /* the cause of a failure */
    bool local_shortage;       /* the cause was a shortage on this host */
    struct ip_address source;  /* if the owner sets it, only addresses of its family are found */
    void (*done)(struct resolver *resolver);
};

/* Prepares an idle resolver. It holds no resources while it is idle. */
void resolver_init(struct resolver *resolver, struct ev_loop *loop, void (*done)(struct resolver *resolver));

/* Starts a look-up on an idle resolver. `done` is called later from the loop, never from inside this call. */
void resolver_start(struct resolver *resolver, const char *host, uint16_t port);

/* Abandons the look-up, if there is one, without a call of `done`. It does not wait for the thread. */
void resolver_cancel(struct resolver *resolver);
