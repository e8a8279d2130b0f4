/* `weir try` runs a capture through the daemon's own ingest, router and outputs. The outputs get links that
 * discard everything, and the records are printed as the router gives them to the outputs. */
#include "cli/arguments.h"
#include "cli/command.h"
#include "cli/commands/try_listener.h"
#include "cli/commands/try_outputs.h"
#include "cli/commands/try_report.h"
#include "cli/load_config.h"
#include "cli/printer.h"
#include "cli/progress.h"
#include "weir/daemon/status/totals.h"

/* The daemon runs its timers this often. */
#define TICK SECONDS(1)

/* The state of one `weir try`. */
struct trial {
    const struct config *config;
    struct arena *arena;
    struct instant now; /* taken from the capture */
    mono_ms last_tick;  /* 0 before the first message */
    struct try_listener listener;
    struct try_outputs outputs;
    struct router *router;
    struct ingest_sink routes; /* the router's sink */
    struct printer printer;
    struct buffer formatted; /* the records in progress, as their output's format has them */
    struct dictionary seen;  /* every element of the capture's templates, for try_report */
};

/* All queues of a mirror output get the same records, so only those of the first are printed. */
static void print_delivered(void *owner, const struct destination *destination, struct bytes records)
{
    struct trial *trial = owner;
    const struct json_meta about = json_meta_of_destination(destination);
    if (trial->config->outputs[destination->output].is_copy)
        return;
    struct layout *layout =
        out_template_preview(destination->out_template, &records, trial->now, &trial->formatted);
    if (trial->formatted.failed)
        out_of_memory();
    for (struct batch batch; layout && batch_take(&batch, layout, &records);)
        printer_print(&trial->printer, &about, &batch);
    layout_unref(layout);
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

static void set_clock(struct trial *trial, mono_ms time)
{
    trial->now = (struct instant){time, time};
    router_flush(trial->router, time);
    try_outputs_run(&trial->outputs, trial->now);
}

static void tick(struct trial *trial, mono_ms time)
{
    set_clock(trial, time);
    try_listener_tick(&trial->listener, time);
    try_outputs_tick(&trial->outputs, trial->now);
    trial->last_tick = time;
}

/* Moves the clock to the capture's time, and runs the timers on the way. The clock never runs backwards. In a
 * long silence the ticks grow further and further apart, so that a gap of years costs almost nothing. */
static void advance_clock(struct trial *trial, mono_ms time)
{
    time = mono_max(trial->now.mono, time);
    if (!trial->last_tick)
        trial->last_tick = time;
    for (mono_ms step = TICK; trial->last_tick + TICK <= time; step *= 2)
        tick(trial, trial->last_tick + mono_min(step, (time - trial->last_tick) / TICK * TICK));
    set_clock(trial, time);
}

/* Passes every message to the listener. Returns false if the capture could not be read to its end. */
static bool read_capture(struct trial *trial, struct capture *capture)
{
    struct captured next;
    struct problem problem;
    enum capture_result result = CAPTURE_END;
    struct progress progress = progress_start(true, 1);
    while (!trial->printer.error && (result = capture_next(capture, &next, &problem)) == CAPTURE_MESSAGE) {
        /* An IPFIX file has no packet times, so the Export Time in the message header is used. */
        advance_clock(trial,
                      capture_is_one_session(capture) ? SECONDS(load_u32(next.message.data + 4)) : next.time);
        try_listener_receive(&trial->listener, next, trial->now.mono);
        progress_step(&progress, capture);
    }
    progress_end(&progress);
    ingest_finish(trial->listener.ingest);
    router_flush(trial->router, MONO_NEVER);
    try_outputs_drain(&trial->outputs, trial->now);
    printer_flush(&trial->printer);
    capture_log_skipped(capture);
    if (result == CAPTURE_ERROR)
        log_error("%s", problem.text);
    return result != CAPTURE_ERROR;
}

static bool run_trial(struct trial *trial, const char *path, struct capture *capture, size_t listener)
{
    const struct config *config = trial->config;
    trial->outputs = try_outputs_open(config, trial->arena, trial->now);
    trial->router = router_new(config, trial->outputs.items, &trial->now);
    trial->routes = router_sink(trial->router, listener);
    router_watch(trial->router, (struct router_watcher){.delivered = print_delivered, .owner = trial});

    struct ingest_sink sink = trial->routes;
    sink.records = on_records;
    sink.defined = on_defined;
    sink.owner = trial;
    try_listener_open(&trial->listener, capture, path, sink);
    bool ok = read_capture(trial, capture);

    struct listener_counters counters = try_listener_counters(&trial->listener);
    struct buffer totals = {0};
    ingest_free(trial->listener.ingest);
    totals_describe_listener(&counters, &totals);
    log_plain("%s, as if on the listener %s: %s", path, config->listeners[listener].named.name,
              buffer_text(&totals));
    try_report(config, trial->router, listener, counters.ingest.unrouted[KIND_FLOW], &trial->seen);
    buffer_free(&totals);
    router_free(trial->router);
    try_outputs_close(&trial->outputs);
    buffer_free(&trial->formatted);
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
    trial.listener = (struct try_listener){.config = &config->listeners[listener],
                                           .exporter = exporter,
                                           .exporter_name = arguments->exporter_name};
    bool ok = run_trial(&trial, arguments->operands.items[0], capture, listener);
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
