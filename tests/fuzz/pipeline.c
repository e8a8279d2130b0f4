/* Runs the real ingest, router and outputs of a configuration, without sockets or a real clock. Each
 * output sends to fake collectors, which decode and check every message that they get. */
#include "fuzz.h"

#include <stdlib.h>

enum { LINKS_MAX = 2, TURNS_MAX = 10000 };

/* A link together with the collector behind it, which decodes with weir's own ingest. */
struct fake_collector {
    struct link link; /* It comes first, so that a pointer to the link is a pointer to this struct. */
    struct pipeline *pipeline;
    struct ingest_settings settings;
    struct ingest *ingest;
    struct session *session;
    bool opening, json;
    uint64_t acknowledged;
    struct ingest_counters read_alone; /* The sums over all self-contained and JSON messages. */
};

struct worker_output {
    struct output_settings settings;
    struct output *output;
    struct fake_collector ends[LINKS_MAX];
    size_t end_count;
};

struct pipeline {
    struct arena arena;
    const struct config *config;
    struct instant now;
    bool strict;
    struct registry *registry;
    struct worker_output *worker_outputs;
    struct output **outputs;
    size_t *new_indices;
    struct router *router, *former;
    struct ingest_settings settings;
    struct exporters exporters;
};

static void check_lists(void *owner, struct in_template *in_template, const struct batch *batch, bool derived)
{
    (void)derived;
    const struct fake_collector *end = owner;
    for (size_t i = 0; i < batch->count && end->pipeline->strict && batch->layout->has_lists; i++)
        EXPECT(lists_are_resolved(batch->layout, batch_record(batch, i),
                                  in_domain_layouts(in_template->domain)));
}

static void fake_open(struct link *link)
{
    ((struct fake_collector *)link)->opening = true;
    ((struct fake_collector *)link)->acknowledged = 0;
}

/* A self-contained message gets a new ingest, to prove that it needs no earlier message. */
static void read_message(struct fake_collector *end, struct bytes message, const struct message_info *info)
{
    static const char flow[] = "\"_kind\":\"flow\"";
    if (end->json) {
        expect_text(message);
        end->read_alone.records[KIND_FLOW] += memmem(message.data, message.len, flow, strlen(flow)) != NULL;
    } else if (end->link.self_contained) {
        struct ingest_settings settings = end->settings;
        settings.from_broker = true;
        settings.reliable = false;
        struct ingest *alone =
            ingest_new(&settings, (struct ingest_sink){.records = check_lists, .owner = end});
        ingest_broker_message(alone, &info->source, info->meta, message, end->pipeline->now.mono);
        ingest_finish(alone);
        counters_add(&end->read_alone, ingest_counters(alone), sizeof end->read_alone);
        ingest_free(alone);
    } else {
        session_receive(end->session, 0, message, end->pipeline->now.mono);
    }
}

static size_t fake_send(struct link *link, struct message_run messages)
{
    struct fake_collector *end = (struct fake_collector *)link;
    struct alloc_failures failures = alloc_failures_set((struct alloc_failures){0});
    for (size_t i = 0; i < messages.count; messages.data += messages.infos[i++].length) {
        EXPECT(end->session && messages.infos[i].length <= link->message_limit);
        read_message(end, (struct bytes){messages.data, messages.infos[i].length}, &messages.infos[i]);
        end->acknowledged += messages.infos[i].length;
    }
    alloc_failures_set(failures);
    return messages.count;
}

static struct link_progress fake_progress(struct link *link)
{
    return (struct link_progress){.acknowledged = ((struct fake_collector *)link)->acknowledged,
                                  .answering = true};
}

static void fake_close(struct link *link, bool orderly)
{
    (void)orderly;
    struct fake_collector *end = (struct fake_collector *)link;
    if (end->session)
        session_close(end->session, end->pipeline->now.mono);
    end->session = NULL;
    end->opening = false;
}

static void open_worker_output(struct pipeline *pipeline, struct worker_output *worker_output,
                               const struct output_config *config)
{
    static const struct link_ops ops = {
        .open = fake_open, .send = fake_send, .progress = fake_progress, .close = fake_close};
    struct collector_settings collectors[LINKS_MAX];
    bool json = config->format == FORMAT_JSON;
    worker_output->settings =
        (struct output_settings){.name = "output",
                                 .format = config->format,
                                 .unique_domains = config->domains == DOMAINS_UNIQUE,
                                 .balance = config->mode == MODE_BALANCE,
                                 .exporters_apart = output_keeps_exporters_apart(config),
                                 .domain_key = config->domain_key,
                                 .replay = config->replay,
                                 .retry_first = SECONDS(1),
                                 .retry_max = SECONDS(1),
                                 .timeout = SECONDS(10),
                                 .failback = config->failback,
                                 .queue_memory = config->queue.memory,
                                 .max_message = config->max_message,
                                 .refresh_interval = config->template_refresh.interval,
                                 .refresh_messages = config->template_refresh.messages};
    worker_output->end_count = size_min(config->collectors.count, LINKS_MAX);
    for (size_t i = 0; i < worker_output->end_count; i++) {
        struct fake_collector *end = &worker_output->ends[i];
        bool reliable = url_is(&config->collectors.items[i].url, SCHEME_RELIABLE);
        *end = (struct fake_collector){
            {.ops = &ops,
             .message_size = 1452,
             .message_limit = reliable ? MESSAGE_MAX : 2000,
             .self_contained = url_is(&config->collectors.items[i].url, SCHEME_BROKER)},
            pipeline,
            .settings = {"collector", reliable, .template_lifetime = MONO_NEVER, .sessions = 9,
                         .sessions_per_source = 9, .templates = SIZE_MAX},
            .json = json};
        end->ingest = ingest_new(&end->settings, (struct ingest_sink){.records = check_lists, .owner = end});
        collectors[i] =
            (struct collector_settings){i ? "second" : "first", reliable, .link = &end->link, .weight = 1};
    }
    worker_output->output =
        output_new(&worker_output->settings, collectors, worker_output->end_count, pipeline->registry);
}

static struct config *load(const char *path)
{
    struct problem problem;
    struct buffer text = {0};
    scratch_file("pan.key",
                 bytes_of_text("0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef"));
    EXPECT(file_read(path, 1 << 20, &text, &problem));
    struct config *config = config_load(scratch_file("policies.yaml", buffer_bytes(&text)).text, &problem);
    if (!config)
        expectation_failed(problem.text, __FILE__, __LINE__);
    buffer_free(&text);
    return config;
}

const struct config *pipeline_policies(void)
{
    static struct config *config;
    return config ? config : (config = load(FUZZ_FOLDER "/policies.yaml"));
}

const struct config *pipeline_topics(void)
{
    static struct config *config;
    return config ? config : (config = load(FUZZ_FOLDER "/topics.yaml"));
}

struct pipeline *pipeline_new(const struct config *config, size_t listener, enum arrival arrival)
{
    struct pipeline *pipeline = malloc(sizeof *pipeline);
    *pipeline = (struct pipeline){.config = config,
                                  {SECONDS(1000), SECONDS(1700000000)},
                                  true,
                                  registry_new(UINT32_MAX, false),
                                  .settings = small_ingest_settings(arrival)};
    pipeline->settings.trust_origin = config->listeners[listener % config->listener_count].trust_origin;
    pipeline->settings.exporters = &config->exporters;
    pipeline->settings.exporter_counters =
        arena_alloc(&pipeline->arena, config->exporters.count, sizeof(struct exporter_counters));
    pipeline->worker_outputs =
        arena_alloc(&pipeline->arena, config->output_count, sizeof *pipeline->worker_outputs);
    pipeline->outputs = arena_alloc(&pipeline->arena, config->output_count, sizeof(struct output *));
    pipeline->new_indices =
        arena_alloc(&pipeline->arena, config->output_count, sizeof *pipeline->new_indices);
    for (size_t i = 0; i < config->output_count; i++) {
        open_worker_output(pipeline, &pipeline->worker_outputs[i], &config->outputs[i]);
        pipeline->outputs[pipeline->new_indices[i] = i] = pipeline->worker_outputs[i].output;
    }
    pipeline->router = router_new(config, pipeline->outputs, &pipeline->now);
    pipeline->exporters = (struct exporters){
        ingest_new(&pipeline->settings, router_sink(pipeline->router, listener % config->listener_count)),
        .arrival = arrival};
    if (pipeline->exporters.ingest)
        ingest_set_clock(pipeline->exporters.ingest, pipeline->now);
    return pipeline;
}

struct output *pipeline_output(const struct pipeline *pipeline, size_t index)
{
    return pipeline->outputs[index];
}

void pipeline_relax_checks(struct pipeline *pipeline)
{
    pipeline->strict = false;
}

static void run_worker_output(struct pipeline *pipeline, struct worker_output *worker_output)
{
    int turns = 0;
    do {
        EXPECT(turns++ < TURNS_MAX);
        output_run(worker_output->output, pipeline->now);
        for (struct fake_collector *end = worker_output->ends;
             end < worker_output->ends + worker_output->end_count; end++) {
            if (!end->opening)
                continue;
            struct alloc_failures failures = alloc_failures_set((struct alloc_failures){0});
            end->opening = false;
            end->session = session_open(end->ingest, &(struct peer){0}, pipeline->now.mono);
            alloc_failures_set(failures);
            output_link_event(worker_output->output, &end->link, LINK_OPENED, pipeline->now);
        }
    } while (output_deadline(worker_output->output) <= pipeline->now.mono);
}

void pipeline_wait(struct pipeline *pipeline, mono_ms duration)
{
    pipeline->now = (struct instant){pipeline->now.mono + duration, pipeline->now.wall_ms + duration};
    router_flush(pipeline->router, pipeline->now.mono);
    for (size_t i = 0; i < pipeline->config->output_count; i++) {
        if (duration)
            output_tick(pipeline->outputs[i], pipeline->now);
        run_worker_output(pipeline, &pipeline->worker_outputs[i]);
    }
}

/* Replaces the router, as a reload does. The configuration stays the same, so the policy changes by giving
 * the exporters the routes of another listener. */
static void reload(struct pipeline *pipeline, size_t listener)
{
    while (ingest_hand_over(pipeline->exporters.ingest))
        continue;
    router_flush(pipeline->router, MONO_NEVER);
    struct alloc_failures failures = alloc_failures_set((struct alloc_failures){0});
    router_free(pipeline->former);
    pipeline->former = pipeline->router;
    pipeline->router = router_new(pipeline->config, pipeline->outputs, &pipeline->now);
    router_replace(pipeline->router, pipeline->former, pipeline->new_indices);
    ingest_redirect(pipeline->exporters.ingest, &pipeline->settings,
                    router_sink(pipeline->router, listener % pipeline->config->listener_count));
    alloc_failures_set(failures);
}

static void break_link(struct pipeline *pipeline, size_t which)
{
    struct worker_output *worker_output =
        &pipeline->worker_outputs[which / LINKS_MAX % pipeline->config->output_count];
    struct link *link = &worker_output->ends[which % worker_output->end_count].link;
    if (!((struct fake_collector *)link)->session)
        return;
    link->broken = true;
    output_link_event(worker_output->output, link, LINK_BROKEN, pipeline->now);
}

void pipeline_run_script(struct pipeline *pipeline, struct bytes script)
{
    enum { RELOADS_MAX = 4 };
    struct script_step step = {0};
    int reloads = 0;
    for (struct cursor cursor = cursor_over(script); script_next(&cursor, &step);) {
        pipeline_wait(pipeline, step_duration(&step));
        exporters_act(&pipeline->exporters, &step, pipeline->now.mono);
        if (step.kind == DO_BREAK_LINK)
            break_link(pipeline, step.argument);
        if (step.kind == DO_RELOAD && reloads++ < RELOADS_MAX)
            reload(pipeline, step.argument);
    }
    alloc_failures_set((struct alloc_failures){0});
}

static void close_worker_output(const struct pipeline *pipeline, struct worker_output *worker_output)
{
    output_finish(worker_output->output, pipeline->now);
    const struct output_counters *counters = output_counters(worker_output->output);
    uint64_t accounted[KIND_COUNT] = {counters->queued[0], counters->queued[1]};
    for (enum drop reason = 0; reason < DROP_COUNT; reason++)
        counters_add(accounted, counters->dropped[reason], sizeof accounted);
    for (struct fake_collector *end = worker_output->ends;
         end < worker_output->ends + worker_output->end_count; end++) {
        const struct ingest_counters *seen =
            end->link.self_contained ? &end->read_alone : ingest_counters(end->ingest);
        const struct collector_counters told =
            output_collector_report(worker_output->output, &end->link).counters;
        counters_add(accounted, told.sent, sizeof accounted);
        EXPECT(bytes_all_zero((struct bytes){(const uint8_t *)seen->rejected, sizeof seen->rejected}));
        EXPECT(!pipeline->strict ||
               bytes_all_zero((struct bytes){(const uint8_t *)seen->undecoded, sizeof seen->undecoded}));
        EXPECT(!pipeline->strict || !seen->templates_invalid);
        EXPECT(!pipeline->strict ||
               (seen->records[KIND_FLOW] >= told.sent[KIND_FLOW] &&
                seen->records[KIND_FLOW] <= told.sent[KIND_FLOW] + told.resent[KIND_FLOW]));
        ingest_free(end->ingest);
    }
    EXPECT(memcmp(accounted, counters->accepted, sizeof accounted) == 0);
    EXPECT(!pipeline->strict || !counters->dropped[DROP_SHUTDOWN][KIND_FLOW]);
    output_free(worker_output->output);
}

void pipeline_free(struct pipeline *pipeline)
{
    ingest_free(pipeline->exporters.ingest);
    router_flush(pipeline->router, MONO_NEVER);
    bool drained = false;
    for (int round = 0; round < 1000 && !drained; round++) {
        pipeline_wait(pipeline, 100);
        drained = true;
        for (size_t i = 0; i < pipeline->config->output_count; i++)
            drained &= output_is_drained(pipeline->outputs[i]);
    }
    router_free(pipeline->former);
    router_free(pipeline->router);
    for (size_t i = 0; i < pipeline->config->output_count; i++)
        close_worker_output(pipeline, &pipeline->worker_outputs[i]);
    registry_free(pipeline->registry);
    arena_free(&pipeline->arena);
    free(pipeline);
}
