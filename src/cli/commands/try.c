/* `weir try` runs a capture through the daemon's own ingest, router and outputs. The outputs get links that
 * discard everything, and the records are printed as the router gives them to the outputs. */
#include "cli/arguments.h"
#include "cli/command.h"
#include "cli/commands/try_report.h"
#include "cli/load_config.h"
#include "cli/printer.h"
#include "cli/progress.h"
#include "weir/daemon/status/totals.h"
#include "weir/route/settings.h"

/* A link that takes every message and acknowledges it at once. */
struct null_link {
    struct link link;
    uint64_t acknowledged;
};

/* The state of one `weir try`. */
struct trial {
    const struct config *config;
    struct arena *arena;
    struct instant now; /* taken from the capture */
    struct output **outputs;
    struct router *router;
    struct ingest_sink routes; /* the router's sink */
    struct printer printer;
    struct dictionary seen; /* every element of the capture's templates, for try_report */
};

static void null_open(struct link *link)
{
    (void)link;
}

static size_t null_send(struct link *link, struct message_run messages)
{
    for (size_t i = 0; i < messages.count; i++)
        ((struct null_link *)link)->acknowledged += messages.infos[i].length;
    return messages.count;
}

static struct link_progress null_progress(struct link *link)
{
    return (struct link_progress){.acknowledged = ((struct null_link *)link)->acknowledged};
}

static void null_close(struct link *link, bool orderly)
{
    (void)link, (void)orderly;
}

/* Creates the output with this index, on a null link that is already open. Its domains are those of the
 * daemon's output, but it always encodes IPFIX and has no disk queue. */
static struct output *open_null_output(struct trial *trial, struct registry *registry, size_t index)
{
    static const struct link_ops ops = {
        .open = null_open, .send = null_send, .progress = null_progress, .close = null_close};
    struct link *link = arena_alloc(trial->arena, 1, sizeof(struct null_link));
    struct output_settings *settings = arena_alloc(trial->arena, 1, sizeof *settings);
    struct buffer name = {0};
    buffer_printf(&name, "output %s", trial->config->outputs[index].named.name);
    *link = (struct link){.ops = &ops, .message_size = MESSAGE_MAX, .message_limit = MESSAGE_MAX};
    *settings = output_settings_of(&trial->config->outputs[index], arena_adopt(trial->arena, &name));
    settings->timeout = MONO_NEVER;
    settings->queue_memory = 64 << 20;
    settings->quiet = true;
    struct output *output =
        output_new(settings, &(struct collector_settings){"", true, .link = link}, 1, registry);
    if (!output)
        out_of_memory();
    output_run(output, trial->now);
    output_link_event(output, link, LINK_OPENED, trial->now);
    output_run(output, trial->now);
    return output;
}

/* All queues of a mirror output get the same records, so only those of the first are printed. */
static void print_delivered(void *owner, const struct destination *destination, struct bytes records)
{
    struct trial *trial = owner;
    const struct json_meta about = json_meta_of_destination(destination);
    struct batch batch;
    while (!trial->config->outputs[destination->output].is_copy &&
           batch_take(&batch, out_template_layout(destination->out_template), &records))
        printer_print(&trial->printer, &about, &batch);
}

static void note_elements(struct trial *trial, const struct layout *layout)
{
    for (size_t i = 0; i < layout->count; i++)
        if (!dictionary_find(&trial->seen, layout->fields[i].element) &&
            !dictionary_add(&trial->seen, layout->fields[i].element, TYPE_unknown, (struct bytes){0}))
            out_of_memory();
}

static void on_defined(void *owner, struct in_template *in_template)
{
    note_elements(owner, in_template->layout);
}

/* Passes records to the router. At a template's first records it also notes their elements, since conversion
 * may have added some. */
static void on_records(void *owner, struct in_template *in_template, const struct batch *batch, bool derived)
{
    struct trial *trial = owner;
    if (!in_template->user)
        note_elements(trial, batch->layout);
    trial->routes.records(trial->routes.owner, in_template, batch, derived);
}

/* Sets the clock to the capture's time, which ends the intervals of aggregates. The clock never runs
 * backwards. */
static void advance_clock(struct trial *trial, mono_ms time)
{
    mono_ms mono = mono_max(trial->now.mono, time);
    trial->now = (struct instant){mono, mono};
    router_flush(trial->router, mono);
    for (size_t i = 0; i < trial->config->output_count; i++)
        output_run(trial->outputs[i], trial->now);
}

/* Passes every message to the ingest. If `exporter` has an address, that replaces each message's source.
 * Returns false if the capture could not be read to its end. */
static bool read_capture(struct trial *trial, struct capture *capture, struct ingest *ingest,
                         struct ip_address exporter)
{
    struct captured next;
    struct problem problem;
    enum capture_result result = CAPTURE_END;
    struct progress progress = progress_start(true, 1);
    while (!trial->printer.error && (result = capture_next(capture, &next, &problem)) == CAPTURE_MESSAGE) {
        /* An IPFIX file has no packet times, so the Export Time in the message header is used. */
        advance_clock(trial,
                      capture_is_one_session(capture) ? SECONDS(load_u32(next.message.data + 4)) : next.time);
        next.source.address = exporter.len ? exporter : next.source.address;
        if (!capture_is_one_session(capture))
            ingest_set_clock(ingest, (struct instant){1, next.time});
        ingest_datagram(ingest, &next.source, next.message, 1);
        progress_step(&progress, capture);
    }
    progress_end(&progress);
    ingest_finish(ingest);
    router_flush(trial->router, MONO_NEVER);
    printer_flush(&trial->printer);
    capture_log_skipped(capture);
    if (result == CAPTURE_ERROR)
        log_error("%s", problem.text);
    return result != CAPTURE_ERROR;
}

static bool run_trial(struct trial *trial, const struct arguments *arguments, struct capture *capture,
                      size_t listener, struct ip_address exporter)
{
    const struct config *config = trial->config;
    struct registry *registry = registry_new(UINT32_MAX, false);
    trial->outputs = arena_alloc(trial->arena, config->output_count, sizeof(struct output *));
    for (size_t i = 0; i < config->output_count; i++)
        trial->outputs[i] = open_null_output(trial, registry, i);
    trial->router = router_new(config, trial->outputs, &trial->now);
    trial->routes = router_sink(trial->router, listener);
    router_watch(trial->router, (struct router_watcher){.delivered = print_delivered, .owner = trial});

    struct ingest_settings settings =
        ingest_settings_of_file(arguments->operands.items[0], capture_is_one_session(capture));
    settings.exporters = config->listeners[listener].exporters;
    if (arguments->exporter_name)
        settings.names =
            (struct bytes){(const uint8_t *)arguments->exporter_name, strlen(arguments->exporter_name) + 1};
    struct ingest_sink sink = trial->routes;
    sink.records = on_records;
    sink.defined = on_defined;
    sink.owner = trial;
    struct ingest *ingest = ingest_new(&settings, sink);
    if (!ingest)
        out_of_memory();
    bool ok = read_capture(trial, capture, ingest, exporter);

    struct buffer totals = {0};
    totals_describe_listener(&(struct listener_counters){.ingest = *ingest_counters(ingest)}, &totals);
    log_plain("%s, as if on the listener %s: %s", settings.name, config->listeners[listener].named.name,
              buffer_text(&totals));
    try_report(config, trial->router, listener, ingest_counters(ingest)->unrouted[KIND_FLOW], &trial->seen);
    buffer_free(&totals);
    ingest_free(ingest);
    router_free(trial->router);
    for (size_t i = 0; i < config->output_count; i++) {
        output_hurry(trial->outputs[i], trial->now, 0);
        while (!output_is_drained(trial->outputs[i]))
            output_run(trial->outputs[i], trial->now);
        output_free(trial->outputs[i]);
    }
    registry_free(registry);
    dictionary_free(&trial->seen);
    return printer_finish(&trial->printer) && ok;
}

static int try_with(struct arguments *arguments, const struct config *config)
{
    size_t listener = 0;
    struct ip_address exporter = {0};
    struct problem problem;
    while (arguments->listener && listener < config->listener_count &&
           strcmp(config->listeners[listener].named.name, arguments->listener) != 0)
        listener++;
    if (listener == config->listener_count)
        return usage_error(arguments, "%s has no listener named '%s'", arguments->config_path,
                           arguments->listener);
    if (arguments->exporter && !ip_parse(arguments->exporter, &exporter))
        return usage_error(arguments, "--exporter takes an IP address, not '%s'", arguments->exporter);
    struct capture *capture = capture_open(arguments->operands.items[0], &problem);
    if (!capture) {
        log_plain("weir try: %s", problem.text);
        return EXIT_FAILED;
    }
    struct trial trial = {.config = config, .arena = &arguments->arena, .now = {1, 1}};
    bool ok = run_trial(&trial, arguments, capture, listener, exporter);
    capture_close(capture);
    return ok ? EXIT_OK : EXIT_FAILED;
}

static int try_command(struct arguments *arguments)
{
    if (!arguments->config_path)
        return usage_error(arguments, "it needs -c FILE");
    struct config *config = load_config(arguments);
    int status = config ? try_with(arguments, config) : EXIT_USAGE;
    config_free(config);
    return status;
}

const struct command command_try = {
    .name = "try",
    .summary = "push a capture through a configuration's routes, with no network",
    .help = "Usage: weir try -c FILE INPUT [OPTION...]\n\n"
            "Runs the routes over a pcap, pcapng or IPFIX file. Prints one JSON line for\n"
            "each record that an output would get, with _route and _output, then warnings\n"
            "and a table of the routes on standard error. Certificates are not read.\n\n"
            "  --listener NAME       as if INPUT came in there (default: the first)\n"
            "  --exporter ADDRESS    as if it all came from there\n"
            "  --exporter-name NAME  as if the sender's certificate had that name\n\n"
            "Example:\n"
            "  weir try -c weir.yaml capture.pcap | jq -c 'select(._output == \"vendor\")'\n",
    .flags = FLAG_CONFIG | FLAG_TRY,
    .operand_count = 1,
    .operands = "a file to read",
    .run = try_command,
};
