#include "fuzz.h"

#include <stdlib.h>

enum { LINKS_MAX = 2, TURNS_MAX = 10000 };

struct far_end {
    struct link link;
    struct plant *plant;
    struct ingest_settings settings;
    struct ingest *ingest;
    struct session *session;
    bool opening, json;
    uint64_t acknowledged;
    struct ingest_counters read_alone;
};

struct outlet {
    struct output_settings settings;
    struct output *output;
    struct far_end ends[LINKS_MAX];
    size_t end_count;
};

struct plant {
    struct arena arena;
    const struct config *config;
    struct instant now;
    bool strict;
    struct registry *registry;
    struct outlet *outlets;
    struct output **outputs;
    size_t *heirs;
    struct router *router, *former;
    struct ingest_settings settings;
    struct exporters exporters;
};

static void judge(void *owner, struct in_template *source, const struct batch *batch, bool derived)
{
    (void)derived;
    const struct far_end *end = owner;
    for (size_t i = 0; i < batch->count && end->plant->strict && batch->layout->has_lists; i++)
        EXPECT(lists_are_resolved(batch->layout, batch_record(batch, i), in_domain_layouts(source->domain)));
}

static void far_open(struct link *link)
{
    ((struct far_end *)link)->opening = true;
    ((struct far_end *)link)->acknowledged = 0;
}

static void read_message(struct far_end *end, struct bytes message, const struct message_info *info)
{
    static const char flow[] = "\"_kind\":\"flow\"";
    if (end->json) {
        expect_text(message);
        end->read_alone.records[KIND_FLOW] += memmem(message.data, message.len, flow, strlen(flow)) != NULL;
    } else if (end->link.standalone) {
        struct ingest_settings settings = end->settings;
        settings.relayed = true;
        settings.reliable = false;
        struct ingest *alone = ingest_new(&settings, (struct ingest_sink){.records = judge, .owner = end});
        ingest_relayed(alone, &info->source, info->postmark, message, end->plant->now.mono);
        ingest_finish(alone);
        counters_add(&end->read_alone, ingest_counters(alone), sizeof end->read_alone);
        ingest_free(alone);
    } else {
        session_feed(end->session, 0, message, end->plant->now.mono);
    }
}

static size_t far_send(struct link *link, struct message_run messages)
{
    struct far_end *end = (struct far_end *)link;
    struct famine famine = famine_set((struct famine){0});
    for (size_t i = 0; i < messages.count; messages.data += messages.infos[i++].length) {
        EXPECT(end->session && messages.infos[i].length <= link->message_limit);
        read_message(end, (struct bytes){messages.data, messages.infos[i].length}, &messages.infos[i]);
        end->acknowledged += messages.infos[i].length;
    }
    famine_set(famine);
    return messages.count;
}

static struct link_progress far_progress(struct link *link)
{
    return (struct link_progress){.acknowledged = ((struct far_end *)link)->acknowledged, .answering = true};
}

static void far_close(struct link *link, bool orderly)
{
    (void)orderly;
    struct far_end *end = (struct far_end *)link;
    if (end->session)
        session_close(end->session, end->plant->now.mono);
    end->session = NULL;
    end->opening = false;
}

static void open_outlet(struct plant *plant, struct outlet *outlet, const struct output_config *config)
{
    static const struct link_ops ops = {far_open, far_send, far_progress, far_close, NULL};
    struct collector_settings collectors[LINKS_MAX];
    bool json = config->format == FORMAT_JSON;
    outlet->settings = (struct output_settings){"output",
                                                config->domains == DOMAINS_UNIQUE,
                                                config->mode == MODE_BALANCE,
                                                config->format == FORMAT_NETFLOW9,
                                                .exporters_apart = output_keeps_exporters_apart(config),
                                                .json = json,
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
    outlet->end_count = size_min(config->collectors.count, LINKS_MAX);
    for (size_t i = 0; i < outlet->end_count; i++) {
        struct far_end *end = &outlet->ends[i];
        bool reliable = url_is(&config->collectors.items[i].url, SCHEME_RELIABLE);
        *end = (struct far_end){{.ops = &ops,
                                 .message_size = 1452,
                                 .message_limit = reliable ? MESSAGE_MAX : 2000,
                                 .standalone = url_is(&config->collectors.items[i].url, SCHEME_TOPIC)},
                                plant,
                                .settings = {"collector", reliable, .template_lifetime = MONO_NEVER,
                                             .sessions = 9, .sessions_per_source = 9, .templates = SIZE_MAX},
                                .json = json};
        end->ingest = ingest_new(&end->settings, (struct ingest_sink){.records = judge, .owner = end});
        collectors[i] =
            (struct collector_settings){i ? "second" : "first", reliable, .link = &end->link, .weight = 1};
    }
    outlet->output = output_new(&outlet->settings, collectors, outlet->end_count, plant->registry);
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
        broken_promise(problem.text, __FILE__, __LINE__);
    buffer_free(&text);
    return config;
}

const struct config *plant_policies(void)
{
    static struct config *config;
    return config ? config : (config = load(FUZZ_FOLDER "/policies.yaml"));
}

const struct config *plant_topics(void)
{
    static struct config *config;
    return config ? config : (config = load(FUZZ_FOLDER "/topics.yaml"));
}

struct plant *plant_new(const struct config *config, size_t listener, enum arrival arrival)
{
    struct plant *plant = malloc(sizeof *plant);
    *plant = (struct plant){.config = config,
                            {SECONDS(1000), SECONDS(1700000000)},
                            true,
                            registry_new(UINT32_MAX, false),
                            .settings = small_ingest_settings(arrival)};
    plant->outlets = arena_alloc(&plant->arena, config->output_count, sizeof *plant->outlets);
    plant->outputs = arena_alloc(&plant->arena, config->output_count, sizeof(struct output *));
    plant->heirs = arena_alloc(&plant->arena, config->output_count, sizeof *plant->heirs);
    for (size_t i = 0; i < config->output_count; i++) {
        open_outlet(plant, &plant->outlets[i], &config->outputs[i]);
        plant->outputs[plant->heirs[i] = i] = plant->outlets[i].output;
    }
    plant->router = router_new(config, plant->outputs, &plant->now);
    plant->exporters = (struct exporters){
        ingest_new(&plant->settings, router_sink(plant->router, listener % config->listener_count)),
        .arrival = arrival};
    return plant;
}

struct output *plant_output(const struct plant *plant, size_t index)
{
    return plant->outputs[index];
}

void plant_trust_less(struct plant *plant)
{
    plant->strict = false;
}

static void run_outlet(struct plant *plant, struct outlet *outlet)
{
    int turns = 0;
    do {
        EXPECT(turns++ < TURNS_MAX);
        output_run(outlet->output, plant->now);
        for (struct far_end *end = outlet->ends; end < outlet->ends + outlet->end_count; end++) {
            if (!end->opening)
                continue;
            struct famine famine = famine_set((struct famine){0});
            end->opening = false;
            end->session = session_open(end->ingest, &(struct peer){0}, plant->now.mono);
            famine_set(famine);
            output_link_event(outlet->output, &end->link, LINK_OPENED, plant->now);
        }
    } while (output_deadline(outlet->output) <= plant->now.mono);
}

void plant_wait(struct plant *plant, mono_ms duration)
{
    plant->now = (struct instant){plant->now.mono + duration, plant->now.wall_ms + duration};
    router_flush(plant->router, plant->now.mono);
    for (size_t i = 0; i < plant->config->output_count; i++) {
        if (duration)
            output_tick(plant->outputs[i], plant->now);
        run_outlet(plant, &plant->outlets[i]);
    }
}

/* The routes of another listener stand for another policy. */
static void reload(struct plant *plant, size_t listener)
{
    while (ingest_hand_over(plant->exporters.ingest))
        continue;
    router_flush(plant->router, MONO_NEVER);
    struct famine famine = famine_set((struct famine){0});
    router_free(plant->former);
    plant->former = plant->router;
    plant->router = router_new(plant->config, plant->outputs, &plant->now);
    router_succeed(plant->router, plant->former, plant->heirs);
    ingest_redirect(plant->exporters.ingest, &plant->settings,
                    router_sink(plant->router, listener % plant->config->listener_count));
    famine_set(famine);
}

static void break_link(struct plant *plant, size_t which)
{
    struct outlet *outlet = &plant->outlets[which / LINKS_MAX % plant->config->output_count];
    struct link *link = &outlet->ends[which % outlet->end_count].link;
    if (!((struct far_end *)link)->session)
        return;
    link->broken = true;
    output_link_event(outlet->output, link, LINK_BROKEN, plant->now);
}

void plant_run_script(struct plant *plant, struct bytes script)
{
    enum { RELOADS_MAX = 4 };
    struct script_step step = {0};
    int reloads = 0;
    for (struct cursor cursor = cursor_over(script); script_next(&cursor, &step);) {
        plant_wait(plant, step_duration(&step));
        exporters_act(&plant->exporters, &step, plant->now.mono);
        if (step.kind == DO_BREAK_LINK)
            break_link(plant, step.argument);
        if (step.kind == DO_RELOAD && reloads++ < RELOADS_MAX)
            reload(plant, step.argument);
    }
    famine_set((struct famine){0});
}

static void close_outlet(const struct plant *plant, struct outlet *outlet)
{
    output_finish(outlet->output, plant->now);
    const struct output_counters *counters = output_counters(outlet->output);
    uint64_t accounted[KIND_COUNT] = {counters->queued[0], counters->queued[1]};
    for (enum drop reason = 0; reason < DROP_COUNT; reason++)
        counters_add(accounted, counters->dropped[reason], sizeof accounted);
    for (struct far_end *end = outlet->ends; end < outlet->ends + outlet->end_count; end++) {
        const struct ingest_counters *seen =
            end->link.standalone ? &end->read_alone : ingest_counters(end->ingest);
        const struct collector_counters told = output_collector_report(outlet->output, &end->link).counters;
        counters_add(accounted, told.sent, sizeof accounted);
        EXPECT(bytes_all_zero((struct bytes){(const uint8_t *)seen->rejected, sizeof seen->rejected}));
        EXPECT(!plant->strict ||
               bytes_all_zero((struct bytes){(const uint8_t *)seen->undecoded, sizeof seen->undecoded}));
        EXPECT(!plant->strict || !seen->templates_invalid);
        EXPECT(!plant->strict || (seen->records[KIND_FLOW] >= told.sent[KIND_FLOW] &&
                                  seen->records[KIND_FLOW] <= told.sent[KIND_FLOW] + told.resent[KIND_FLOW]));
        ingest_free(end->ingest);
    }
    EXPECT(memcmp(accounted, counters->accepted, sizeof accounted) == 0);
    EXPECT(!plant->strict || !counters->dropped[DROP_SHUTDOWN][KIND_FLOW]);
    output_free(outlet->output);
}

void plant_free(struct plant *plant)
{
    ingest_free(plant->exporters.ingest);
    router_flush(plant->router, MONO_NEVER);
    bool drained = false;
    for (int round = 0; round < 1000 && !drained; round++) {
        plant_wait(plant, 100);
        drained = true;
        for (size_t i = 0; i < plant->config->output_count; i++)
            drained &= output_is_drained(plant->outputs[i]);
    }
    router_free(plant->former);
    router_free(plant->router);
    for (size_t i = 0; i < plant->config->output_count; i++)
        close_outlet(plant, &plant->outlets[i]);
    registry_free(plant->registry);
    arena_free(&plant->arena);
    free(plant);
}
