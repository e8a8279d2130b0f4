#include "weir/cli/cli.h"

#include "weir/daemon/listener.h"
#include "weir/daemon/totals.h"
#include "weir/wire/capture.h"
#include "weir/wire/json.h"

#include <errno.h>
#include <stdio.h>

struct printer {
    struct buffer line;
    int error; /* of the first write that failed */
    ev_prepare flusher;
};

static void put_description(struct buffer *line, const struct in_template *source)
{
    const struct peer *peer = &source->domain->session->peer;
    buffer_put_text(line, "{");
    if (peer->endpoint.address.len)
        buffer_printf(line, "\"_exporter\":\"%s\",", ip_label(&peer->endpoint.address).text);
    if (peer->names.len) {
        buffer_put_text(line, "\"_exporter_name\":");
        json_put_string(line, (struct bytes){peer->names.data, strlen((const char *)peer->names.data)});
        buffer_put_text(line, ",");
    }
    buffer_printf(line, "\"_domain\":%u,\"_template\":%u,\"_kind\":\"%s\"", source->domain->key.id,
                  source->id, kind_name(layout_kind(source->layout)));
}

static void print_records(void *owner, struct in_template *source, const struct batch *batch, bool derived)
{
    struct printer *printer = owner;
    struct buffer *line = &printer->line;
    for (size_t i = 0; i < batch->count && !derived && !printer->error; i++) {
        buffer_clear(line);
        put_description(line, source);
        json_put_fields(line, batch->layout, batch_record(batch, i), in_domain_layouts(source->domain));
        buffer_put_text(line, "}\n");
        if (line->failed || fwrite(line->data, 1, line->len, stdout) != line->len)
            printer->error = line->failed ? ENOMEM : errno;
    }
}

static void flush(struct printer *printer)
{
    if (fflush(stdout) != 0 && !printer->error)
        printer->error = errno;
}

/* A reader that has seen enough, such as head, is no failure. */
static int finish(struct printer *printer, const char *name, struct buffer *totals, bool ok)
{
    flush(printer);
    if (printer->error && printer->error != EPIPE)
        log_error("cannot write the records: %s", strerror(printer->error));
    else if (!printer->error)
        log_info("totals, %s: %s", name, buffer_text(totals));
    buffer_free(totals);
    buffer_free(&printer->line);
    return ok && (!printer->error || printer->error == EPIPE) ? EXIT_OK : EXIT_FAILED;
}

/* Time stands still: in a file, every template lasts and data waits for it to the end. */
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
    const struct ingest_settings settings = {.name = path,
                                             .reliable = capture_is_one_session(capture),
                                             .template_lifetime = MONO_NEVER,
                                             .hold = MONO_NEVER,
                                             .sessions = SIZE_MAX,
                                             .sessions_per_source = SIZE_MAX,
                                             .templates = SIZE_MAX};
    struct printer printer = {0};
    struct ingest *ingest =
        ingest_new(&settings, (struct ingest_sink){.records = print_records, .owner = &printer});
    if (!ingest)
        out_of_memory();
    bool ok = read_all(capture, ingest, &printer, &problem) != CAPTURE_ERROR;
    flush(&printer);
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
    struct printer *printer = CONTAINER_OF(watcher, struct printer, flusher);
    flush(printer);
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
    ev_prepare_init(&printer.flusher, on_before_sleep);
    ev_prepare_start(loop, &printer.flusher);
    log_info("weir is ready, listening on %s", config->url.text);
    ev_run(loop, 0);
    ev_prepare_stop(loop, &printer.flusher);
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
