/* Short ways to set libev's watchers and timers. */
#include "weir/transport/net/watchers.h"

void watch(struct ev_loop *loop, ev_io *watcher, int fd, int events)
{
    if (ev_is_active(watcher) && watcher->fd == fd && (watcher->events & (EV_READ | EV_WRITE)) == events)
        return;
    ev_io_stop(loop, watcher);
    if (!events)
        return;
    ev_io_set(watcher, fd, events);
    ev_io_start(loop, watcher);
}

void timer_restart(struct ev_loop *loop, ev_timer *timer, mono_ms delay)
{
    ev_timer_stop(loop, timer);
    ev_timer_set(timer, mono_seconds(mono_max(delay, 0)), 0);
    ev_timer_start(loop, timer);
}
