#include "weir/cli/cli.h"

#include "weir/cli/printer.h"
#include "weir/daemon/listener.h"
#include "weir/daemon/totals.h"

static void print_records(void *printer, struct in_template *source, const struct batch *batch, bool derived)
{
    struct in_domain *domain = source->domain;
    const struct peer *peer = &domain->session->peer;
    const struct printed about = {.exporter = &peer->endpoint.address,
                                  .exporter_name = peer->names.len ? (const char *)peer->names.data : NULL,
                                  .domain = domain->key.id,
                                  .template_id = source->id,
                                  .lists = in_domain_layouts(domain),
                                  .vocabulary.learnt = &domain->types};
    if (!derived)
        printer_print(printer, &about, batch);
}

static int finish(struct printer *printer, const char *name, struct buffer *totals, bool ok)
{
    ok = printer_finish(printer) && ok;
    if (!printer->error)
        log_info("totals, %s: %s", name, buffer_text(totals));
    buffer_free(totals);
    return ok ? EXIT_OK : EXIT_FAILED;
}

static enum capture_result read_all(struct capture *capture, struct ingest *ingest,
                                    const struct printer *printer, struct problem *problem)
{
    struct captured next;
    enum capture_result result = CAPTURE_END;
    while (!printer->error && (result = capture_next(capture, &next, problem)) == CAPTURE_MESSAGE)
        ingest_datagram(ingest, &next.source, next.message, 1);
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
    const struct ingest_settings settings = file_ingest_settings(path, capture);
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
    struct buffer totals = {0};
    ingest_describe_totals(ingest, &totals);
    ingest_free(ingest);
    capture_close(capture);
    return finish(&printer, path, &totals, ok);
}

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

static int listen_and_print(struct ev_loop *loop, const struct setup *setup)
{
    const struct listener_config *config = setup->config->listeners;
    struct printer printer = {0};
    struct instant now = clock_now();
    struct problem problem;
    struct listener *listener =
        listener_open(loop, config, setup->keyring,
                      (struct ingest_sink){.records = print_records, .owner = &printer}, &now, &problem);
    if (!listener) {
        log_error("%s", problem.text);
        return EXIT_FAILED;
    }
    struct stop_signals signals;
    stop_signals_start(&signals, loop, stop, loop);
    ev_prepare flusher = {.data = &printer};
    ev_prepare_init(&flusher, on_before_sleep);
    ev_prepare_start(loop, &flusher);
    log_info("weir is ready, listening on %s", config->url.text);
    ev_run(loop, 0);
    ev_prepare_stop(loop, &flusher);
    stop_signals_end(&signals, loop);

    struct buffer totals = {0};
    listener_stop(listener);
    listener_describe_totals(listener, &totals);
    listener_free(listener);
    return finish(&printer, config->url.text, &totals, true);
}

static int dump(struct arguments *arguments)
{
    const char *input = arguments->operands.items[0];
    if (!strstr(input, "://"))
        return arguments->given ? usage_error(arguments, "the TLS options are for a URL, not a file")
                                : dump_file(input);
    struct setup setup;
    arguments->flags.listen = arguments->operands;
    if (!setup_load(&setup, arguments))
        return EXIT_USAGE;
    struct ev_loop *loop = main_loop();
    int status = listen_and_print(loop, &setup);
    main_loop_end(loop);
    setup_free(&setup);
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
