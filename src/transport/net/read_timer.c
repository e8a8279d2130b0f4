#include "transport/net/read_timer.h"

void gatherer_wait(struct gatherer *gatherer, struct ev_loop *loop, ev_io *watcher, bool emptied)
{
    int64_t now = clock_microseconds();
    bool thick = now - gatherer->read_at < 2 * gatherer->pause * 1000;
    gatherer->read_at = now;
    if (thick && emptied) {
        ev_io_stop(loop, watcher);
        timer_restart(loop, &gatherer->timer, gatherer->pause);
    } else {
        ev_io_start(loop, watcher);
    }
}
