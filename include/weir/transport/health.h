/* Probes a collector once a second: a TCP port must accept, or an HTTP URL answer with a status of 2xx. */
#pragma once

#include "weir/base/network/url.h"

#include <ev.h>

struct health_settings {
    const struct url *url;

    /* Called with the first verdict, and each change: why it is ill, or NULL. */
    void (*verdict)(void *owner, const char *probe_error);
    void *owner;
};

struct health *health_start(struct ev_loop *loop, const struct health_settings *settings);
void health_stop(struct health *health);
