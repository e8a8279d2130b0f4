#include "weir/cli/cli.h"

#include "weir/base/log.h"
#include "weir/daemon/privileges.h"
#include "weir/daemon/worker.h"

static void stop(void *worker)
{
    log_info("stopping: no longer listening, draining the queues");
    worker_stop(worker);
}

static void on_hangup(struct ev_loop *loop, ev_signal *watcher, int events)
{
    (void)loop, (void)watcher, (void)events;
    log_warn("ignored SIGHUP: this version of weir reads its configuration only at start");
}

static void serve(struct ev_loop *loop, const struct config *config, struct worker *worker)
{
    struct stop_signals signals;
    ev_signal hangup;
    stop_signals_start(&signals, loop, stop, worker);
    ev_signal_init(&hangup, on_hangup, SIGHUP);
    ev_signal_start(loop, &hangup);
    for (size_t i = 0; i < config->listener_count; i++)
        log_info("listener %s: listening on %s", config->listeners[i].named.name,
                 config->listeners[i].url.text);
    log_info("weir is ready (version " WEIR_VERSION ")");
    ev_run(loop, 0);
    ev_signal_stop(loop, &hangup);
    stop_signals_end(&signals, loop);
    worker_finish(worker);
}

static int run(struct arguments *arguments)
{
    if (arguments->config_path && arguments->given != FLAG_CONFIG)
        return usage_error(arguments, "give either -c FILE or the other options, not both");
    if (!arguments->config_path && (!arguments->flags.listen.count || !arguments->flags.to.count))
        return usage_error(arguments, "it needs -c FILE, or --listen URL and --to URL");
    struct setup setup;
    if (!setup_load(&setup, arguments))
        return EXIT_USAGE;

    struct problem problem;
    struct ev_loop *loop = main_loop();
    const struct config *config = setup.config;
    struct numbering *numbering = numbering_new(config);
    struct state_dir *state = NULL;
    struct worker *worker = NULL;
    bool needs_raw = false;
    bool ok = (!config->state_dir.path || (state = state_dir_open(config, &problem))) &&
              setup_prepare_links(&setup, &needs_raw, &problem) &&
              (worker = worker_new(loop, config, setup.keyring, numbering, &problem)) &&
              (!config->user.name || privileges_drop(&config->user, needs_raw, &problem)) &&
              (!state || worker_remember(worker, state, &problem));
    if (ok)
        serve(loop, config, worker);
    else
        log_error("%s", problem.text);
    worker_free(worker);
    numbering_free(numbering);
    state_dir_close(state);
    main_loop_end(loop);
    setup_free(&setup);
    return ok ? EXIT_OK : EXIT_FAILED;
}

const struct command command_run = {
    .name = "run",
    .summary = "run the mediator in the foreground",
    .help = "Usage: weir run -c FILE\n"
            "       weir run --listen URL... --to URL... [OPTION...]\n\n"
            "Runs until SIGTERM or SIGINT, then drains its queues and logs its totals.\n" URL_HELP
            "  -c, --config FILE   the configuration, in place of all the options below\n"
            "  --listen URL        take IPFIX, NetFlow v9 and v5 here\n"
            "  --to URL            a collector, or file:///FOLDER; each gets a copy\n"
            "  --match EXPR        pass only the flows that match\n" TLS_HELP
            "  --allow-name NAME   a certificate name that may connect: r1.example.net,\n"
            "                      '*.example.net', or any\n"
            "  --plaintext         let records that came in protected leave unprotected\n\n"
            "Examples:\n"
            "  weir run --listen udp://0.0.0.0:2055 --to udp://192.0.2.8 --to tcp://192.0.2.9\n"
            "  weir run --listen udp://0.0.0.0 --to udp://192.0.2.8 --match 'dst_port in [80, 443]'\n"
            "  weir run --listen tls://0.0.0.0 --to udp://127.0.0.1:9995 --allow-name any \\\n"
            "           --certificate weir.pem --key weir.key --ca ca.pem\n",
    .flags = FLAG_CONFIG | FLAG_ROUTE | FLAG_TLS | FLAG_ALLOW_NAME,
    .run = run,
};
