#include "cli/cli.h"

#include "weir/base/log.h"

#include <sys/resource.h>

static void print_warnings(const struct buffer *warnings)
{
    struct bytes rest = buffer_bytes(warnings);
    for (const char *warning; (warning = names_next(&rest));)
        log_plain("%s", warning);
}

struct config *load_config(const struct arguments *arguments)
{
    struct problem problem = {0};
    struct config *config = config_load(arguments->config_path, &problem);
    if (config)
        print_warnings(&config->warnings);
    else
        log_plain("%s", problem.text);
    return config;
}

struct loaded_config *load_config_with_credentials(const struct arguments *arguments)
{
    struct problem problem = {0};
    struct loaded_config *loaded =
        loaded_config_read((struct config_source){arguments->config_path, &arguments->flags}, &problem);
    if (loaded)
        print_warnings(&loaded->warnings);
    else
        log_plain("%s", problem.text);
    return loaded;
}

void prepare_process(void)
{
    struct rlimit files;
    if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
        files.rlim_cur = files.rlim_max;
        setrlimit(RLIMIT_NOFILE, &files);
    }
    signal(SIGPIPE, SIG_IGN); /* OpenSSL writes without MSG_NOSIGNAL */
    signal(SIGXFSZ, SIG_IGN); /* a limit on file sizes is a failed write like any other */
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
    /* The process is on its way out, and a late signal must not change its exit status. */
    signal(SIGTERM, SIG_IGN);
    signal(SIGINT, SIG_IGN);
}
