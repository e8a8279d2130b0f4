/* Looks a collector's name up without blocking the loop. */
#pragma once

#include "weir/transport/net/socket.h"

struct resolver {
    struct ev_loop *loop;
    ev_io answer;
    ev_timer report_timer;
    struct address_list found; /* empty after a failure */
    struct problem why;
    bool local_shortage;      /* it failed for a shortage on this host */
    struct ip_address source; /* if the owner sets one, only addresses of its family are found */
    void (*done)(struct resolver *resolver);
};

void resolver_init(struct resolver *resolver, struct ev_loop *loop, void (*done)(struct resolver *resolver));

/* `done` is called from the loop, never from here, and not after a cancel. */
void resolver_start(struct resolver *resolver, const char *host, uint16_t port);
void resolver_cancel(struct resolver *resolver);
