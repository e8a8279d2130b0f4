/* Chooses, after each read, between waiting for the socket and waiting for a timer. */
#include "transport/net/read_timer.h"

#include "weir/transport/net/watchers.h"

void read_timer_wait(struct read_timer *read_timer, struct ev_loop *loop, ev_io *watcher, bool emptied)
{
    int64_t now = clock_microseconds();
    bool frequent = now - read_timer->read_at < 2 * read_timer->pause * 1000;
    read_timer->read_at = now;
    if (frequent && emptied) {
        ev_io_stop(loop, watcher);
        timer_restart(loop, &read_timer->timer, read_timer->pause);
    } else {
        ev_io_start(loop, watcher);
    }
}
