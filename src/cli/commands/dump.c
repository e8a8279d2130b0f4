/* `weir dump` prints decoded records. It reads them from a file, or receives them with the daemon's own
 * listener. */
#include "cli/arguments.h"
#include "cli/command.h"
#include "cli/help.h"
#include "cli/load_config.h"
#include "cli/printer.h"
#include "cli/process.h"
#include "cli/progress.h"
#include "weir/daemon/status/totals.h"
#include "weir/daemon/worker/listener.h"
#include "weir/route/router.h"
#include "weir/route/settings.h"

/* Derived records are left out, because weir made them and the exporter did not send them. */
static void print_records(void *printer, struct in_template *in_template, const struct batch *batch,
                          bool derived)
{
    const struct json_meta about = json_meta_of_received(in_template, NULL);
    if (!derived)
        printer_print(printer, &about, batch);
}

/* Ends the output, logs the totals unless a write has failed, and returns the exit status. */
static int finish_dump(struct printer *printer, const char *name, const struct listener_counters *counters,
                       bool ok)
{
    ok = printer_finish(printer) && ok;
    if (!printer->error)
        totals_log_listener("", name, counters);
    return ok ? EXIT_OK : EXIT_FAILED;
}

static enum capture_result read_all(struct capture *capture, struct ingest *ingest,
                                    const struct printer *printer, struct problem *problem)
{
    struct captured next;
    enum capture_result result = CAPTURE_END;
    struct progress progress = progress_start(true, 1);
    while (!printer->error && (result = capture_next(capture, &next, problem)) == CAPTURE_MESSAGE) {
        ingest_datagram(ingest, &next.source, next.message, 1);
        progress_step(&progress, capture);
    }
    progress_end(&progress);
    ingest_finish(ingest);
    return result;
}

static int dump_file(const char *path)
{
    struct problem problem;
    struct capture *capture = capture_open(path, &problem);
    if (!capture) {
        log_plain("weir dump: %s", problem.text);
        return EXIT_FAILED;
    }
    const struct ingest_settings settings = ingest_settings_of_file(path, capture_is_one_session(capture));
    struct printer printer = {0};
    struct ingest *ingest =
        ingest_new(&settings, (struct ingest_sink){.records = print_records, .owner = &printer});
    if (!ingest)
        out_of_memory();
    bool ok = read_all(capture, ingest, &printer, &problem) != CAPTURE_ERROR;
    printer_flush(&printer);
    capture_log_skipped(capture);
    if (!ok)
        log_error("%s", problem.text);
    const struct listener_counters totals = {.ingest = *ingest_counters(ingest)};
    ingest_free(ingest);
    capture_close(capture);
    return finish_dump(&printer, path, &totals, ok);
}

/* Flushes once in each turn of the loop, so that records appear at once without a system call for each. */
static void on_before_sleep(struct ev_loop *loop, ev_prepare *watcher, int events)
{
    (void)events;
    struct printer *printer = watcher->data;
    printer_flush(printer);
    if (printer->error)
        ev_break(loop, EVBREAK_ALL);
}

static void stop(void *loop)
{
    ev_break(loop, EVBREAK_ALL);
}

static int listen_and_print(struct worker_env *env, const struct loaded_config *loaded)
{
    const struct listener_config *config = loaded->config->listeners;
    struct ev_loop *loop = env->loop;
    struct printer printer = {0};
    struct problem problem;
    struct listener *listener = listener_new(env);
    if (!listener_bind(listener, loaded, config, &problem)) {
        log_error("%s", problem.text);
        listener_free(listener);
        return EXIT_FAILED;
    }
    listener_switch(listener);
    listener_configure(listener, loaded, config,
                       (struct ingest_sink){.records = print_records, .owner = &printer});
    struct stop_signals signals;
    stop_signals_start(&signals, loop, stop, loop);
    ev_prepare flusher = {.data = &printer};
    ev_prepare_init(&flusher, on_before_sleep);
    ev_prepare_start(loop, &flusher);
    log_info("weir is ready, listening on %s", config->url.text);
    ev_run(loop, 0);
    ev_prepare_stop(loop, &flusher);
    stop_signals_end(&signals, loop);

    struct listener_status status = {0};
    listener_stop(listener);
    listener_add_status(listener, &status);
    buffer_free(&status.refused_peers);
    listener_free(listener);
    return finish_dump(&printer, config->url.text, &status.counters, true);
}

static int dump(struct arguments *arguments)
{
    const char *input = arguments->operands.items[0];
    if (!strstr(input, "://"))
        return arguments->given ? usage_error(arguments, "the TLS options are for a URL, not a file")
                                : dump_file(input);
    arguments->flags.listen = arguments->operands;
    struct loaded_config *loaded = load_config_with_credentials(arguments);
    if (!loaded)
        return EXIT_USAGE;
    struct worker_env env;
    prepare_process();
    worker_env_init(&env, 0, 1);
    int status = listen_and_print(&env, loaded);
    worker_env_finish(&env);
    loaded_config_unref(loaded);
    return status;
}

const struct command command_dump = {
    .name = "dump",
    .summary = "print the records of a file, or those that arrive at a URL, as JSON lines",
    .help = "Usage: weir dump FILE\n"
            "       weir dump URL [OPTION...]\n\n"
            "Prints one JSON line for each record, as routes would see it. FILE is a pcap,\n"
            "pcapng or IPFIX file, or - for standard input. At a URL it listens until\n"
            "SIGTERM or SIGINT.\n" URL_HELP TLS_HELP
            "  --allow-name NAME   a certificate name that may connect, or any\n\n"
            "Examples:\n"
            "  weir dump capture.pcap | jq .octetDeltaCount\n"
            "  weir dump udp://0.0.0.0:2055\n",
    .flags = FLAG_TLS | FLAG_ALLOW_NAME,
    .operand_count = 1,
    .operands = "a file or a URL",
    .run = dump,
};
