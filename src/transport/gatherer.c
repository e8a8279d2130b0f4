#include "weir/transport/gatherer.h"

#include <math.h>

void gatherer_wait(struct gatherer *gatherer, struct ev_loop *loop, ev_io *watcher, bool emptied)
{
    bool thick = fabs(ev_now(loop) - gatherer->read_at) < 2 * mono_seconds(gatherer->pause);
    gatherer->read_at = ev_now(loop);
    if (thick && emptied) {
        ev_io_stop(loop, watcher);
        timer_restart(loop, &gatherer->timer, gatherer->pause);
    } else {
        ev_io_start(loop, watcher);
    }
}
