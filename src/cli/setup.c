#include "weir/cli/cli.h"

#include "weir/base/log.h"

#include <sys/resource.h>

struct config *setup_load_config(const struct arguments *arguments)
{
    struct problem problem = {0};
    struct config *config = arguments->config_path ? config_load(arguments->config_path, &problem)
                                                   : config_from_flags(&arguments->flags, &problem);
    if (!config) {
        log_plain("%s", problem.text);
        return NULL;
    }
    struct bytes warnings = buffer_bytes(&config->warnings);
    for (const char *warning; (warning = names_next(&warnings));)
        log_plain("%s", warning);
    return config;
}

bool setup_load(struct setup *setup, const struct arguments *arguments)
{
    struct problem problem = {0};
    *setup = (struct setup){.config = setup_load_config(arguments)};
    if (!setup->config)
        return false;
    if (!(setup->keyring = keyring_load(setup->config, &problem))) {
        log_plain("%s", problem.text);
        setup_free(setup);
        return false;
    }
    keyring_log_warnings(setup->keyring);
    return true;
}

void setup_free(struct setup *setup)
{
    keyring_free(setup->keyring);
    config_free(setup->config);
    *setup = (struct setup){0};
}

bool setup_prepare_links(const struct setup *setup, bool *needs_raw, struct problem *problem)
{
    const struct config *config = setup->config;
    for (const struct output_config *output = config->outputs;
         output < config->outputs + config->output_count; output++) {
        struct problem who;
        problem_set(&who, "output %s", output->named.name);
        for (size_t i = 0; i < output->collectors.count; i++)
            if (!link_prepare(&output->collectors.items[i].url, who.text, needs_raw, problem))
                return false;
        if (source_is_per_exporter(&output->source) &&
            !link_prepare_source(output->source.prefix, who.text, needs_raw, problem))
            return false;
    }
    return true;
}

struct ev_loop *main_loop(void)
{
    struct rlimit files;
    if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
        files.rlim_cur = files.rlim_max;
        setrlimit(RLIMIT_NOFILE, &files);
    }
    signal(SIGPIPE, SIG_IGN); /* OpenSSL writes without MSG_NOSIGNAL */
    signal(SIGXFSZ, SIG_IGN); /* a limit on file sizes is a failed write like any other */
    struct ev_loop *loop = ev_loop_new(EVBACKEND_EPOLL | EVFLAG_NOENV);
    if (!loop)
        out_of_memory();
    return loop;
}

void main_loop_end(struct ev_loop *loop)
{
    transports_finish(loop);
    ev_loop_destroy(loop);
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
