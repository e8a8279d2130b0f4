/* Probes a collector once a second. A TCP port must accept the connection, and an HTTP URL must answer with a
 * status of 2xx. */
#pragma once

#include "weir/base/network/url.h"

#include <ev.h>

struct health_settings {
    const struct url *url; /* must last until health_stop */

    /* Called from the loop with the result of the first probe. After that, it is called when two probes in a
     * row contradict the last verdict. `probe_error` is NULL if the collector is healthy. Otherwise it gives
     * the reason, and is valid only during the call. */
    void (*verdict)(void *owner, const char *probe_error);
    void *owner;
};

/* Starts probing, from the next iteration of the loop. The settings are copied. Never returns NULL. */
struct health *health_start(struct ev_loop *loop, const struct health_settings *settings);

/* Stops probing, and frees `health`. Accepts NULL. */
void health_stop(struct health *health);
