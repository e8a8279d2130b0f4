/* Prepares the process for commands that use the network: its limits and its signals. */
#pragma once

#include <ev.h>

/* Raises the limit on open files, and makes a failed write return an error instead of raising a signal. Call
 * it before the first socket is opened. */
void prepare_process(void);

struct stop_signals {
    ev_signal term, interrupt;
    void (*stop)(void *owner);
    void *owner;
};

/* Makes `loop` call `stop` on SIGTERM and SIGINT. `signals` must not move until stop_signals_end. */
void stop_signals_start(struct stop_signals *signals, struct ev_loop *loop, void (*stop)(void *owner),
                        void *owner);

/* Stops watching the two signals, and ignores them for the rest of the process's life. */
void stop_signals_end(struct stop_signals *signals, struct ev_loop *loop);
