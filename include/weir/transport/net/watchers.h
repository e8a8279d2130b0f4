/* Short ways to set libev's watchers and timers. */
#pragma once

#include "weir/base/clock.h"

#include <ev.h>

/* Makes an initialised watcher wait for `events` on `fd`, or stops it if `events` is 0. The call costs almost
 * nothing if the watcher already waits for the same. */
void watch(struct ev_loop *loop, ev_io *watcher, int fd, int events);

/* Makes an initialised timer fire once, after `delay`, whether or not it is running. A negative delay counts
 * as 0. libev's timers are monotonic, but ev_now is the wall clock, so measure delays with base/clock.h. */
void timer_restart(struct ev_loop *loop, ev_timer *timer, mono_ms delay);
