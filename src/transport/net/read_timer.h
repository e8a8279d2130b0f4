/* Reads a busy socket at fixed intervals, instead of whenever it is readable. Waking up for a socket costs
 * more than handling a message, so it pays to let messages collect for a moment. */
#pragma once

#include "weir/base/clock.h"

#include <ev.h>
#include <stdbool.h>

/* The owner gives `timer` a callback that reads the socket, sets `pause`, and stops the timer at the end. */
struct read_timer {
    ev_timer timer;
    mono_ms pause;   /* the time between reads of a busy socket; 0 turns the timer off */
    int64_t read_at; /* the time of the last read, in microseconds */
};

/* Call this after each read. It starts the timer if reads are frequent, and otherwise the socket's watcher.
 * `emptied` says that the read brought some data and left none; only then can the socket wait. */
void read_timer_wait(struct read_timer *read_timer, struct ev_loop *loop, ev_io *watcher, bool emptied);
