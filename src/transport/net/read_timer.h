/* Waking for a socket costs more than a message does. So while messages come thick, it is read by the clock.
 */
#pragma once

#include "weir/base/clock.h"

#include <ev.h>
#include <stdbool.h>

/* The owner gives the timer a callback that reads the socket, and stops it at the end. */
struct read_timer {
    ev_timer timer;
    mono_ms pause;   /* 0: never */
    int64_t read_at; /* in microseconds */
};

/* After each read: leaves either the watcher or the timer running. `emptied` if it brought some, and left
 * none. */
void read_timer_wait(struct read_timer *read_timer, struct ev_loop *loop, ev_io *watcher, bool emptied);
