/* Sets the limits and signal handling of the process. */
#include "cli/process.h"

#include <signal.h>
#include <sys/resource.h>

void prepare_process(void)
{
    struct rlimit files;
    if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
        files.rlim_cur = files.rlim_max;
        setrlimit(RLIMIT_NOFILE, &files);
    }
    signal(SIGPIPE, SIG_IGN); /* OpenSSL writes without MSG_NOSIGNAL */
    signal(SIGXFSZ, SIG_IGN); /* a write beyond the limit on file sizes then fails like any other */
}

static void on_signal(struct ev_loop *loop, ev_signal *watcher, int events)
{
    (void)loop, (void)events;
    struct stop_signals *signals = watcher->data;
    signals->stop(signals->owner);
}

void stop_signals_start(struct stop_signals *signals, struct ev_loop *loop, void (*stop)(void *owner),
                        void *owner)
{
    *signals = (struct stop_signals){.stop = stop, .owner = owner};
    ev_signal_init(&signals->term, on_signal, SIGTERM);
    ev_signal_init(&signals->interrupt, on_signal, SIGINT);
    signals->term.data = signals->interrupt.data = signals;
    ev_signal_start(loop, &signals->term);
    ev_signal_start(loop, &signals->interrupt);
}

void stop_signals_end(struct stop_signals *signals, struct ev_loop *loop)
{
    ev_signal_stop(loop, &signals->term);
    ev_signal_stop(loop, &signals->interrupt);
    /* The process is about to exit, and a late signal must not change its exit status. */
    signal(SIGTERM, SIG_IGN);
    signal(SIGINT, SIG_IGN);
}
