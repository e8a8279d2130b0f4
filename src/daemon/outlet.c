#include "weir/daemon/outlet.h"

#include "weir/daemon/totals.h"
#include "weir/transport/health.h"

#include <stdlib.h>

struct probe {
    struct outlet *outlet;
    size_t collector;
    struct health *health;
};

struct outlet {
    struct arena arena;
    const struct outlet_context *context;
    const struct output_config *config;
    struct output_settings settings;
    struct collector_settings *collectors;
    struct probe *probes;
    struct output *output;
};

static void on_link_event(void *owner, struct link *link, enum link_event event)
{
    struct outlet *outlet = owner;
    output_link_event(outlet->output, link, event, *outlet->context->now = clock_now());
}

static void on_verdict(void *owner, const char *illness)
{
    const struct probe *probe = owner;
    output_health(probe->outlet->output, probe->collector, illness,
                  *probe->outlet->context->now = clock_now());
}

struct output_settings outlet_settings(const struct config *config, const struct numbering *numbering,
                                       size_t index)
{
    const struct output_config *output = &config->outputs[index];
    struct registry *places = numbering_sources(numbering, index);
    return (struct output_settings){
        .unique_domains = output->domains == DOMAINS_UNIQUE,
        .balance = output->mode == MODE_BALANCE,
        .netflow9 = output->format == FORMAT_NETFLOW9,
        .domain_key = output->domain_key,
        .source = {places                       ? SOURCE_PREFIX
                   : output->source.transparent ? SOURCE_EXPORTERS
                                                : SOURCE_ONE,
                   output->source.prefix.address, places},
        .replay = output->replay,
        .retry_first = output->retry.first,
        .retry_max = output->retry.max,
        .timeout = output->timeout,
        .failback = output->failback,
        .queue_memory = output->queue.memory,
        .max_message = output->max_message,
        .refresh_interval = output->template_refresh.interval,
        .refresh_messages = output->template_refresh.messages,
        .refresh_reliable = output->template_refresh_given,
    };
}

/* Of a mirror's queue; else NULL. */
static const char *own_collector(const struct outlet *outlet)
{
    return outlet->config->mode == MODE_MIRROR ? outlet->config->collectors.items->url.text : NULL;
}

static void add_collector(struct outlet *outlet, size_t index)
{
    const struct outlet_context *context = outlet->context;
    const struct collector_config *config = &outlet->config->collectors.items[index];
    struct link *link = keyring_link(context->keyring, context->loop, context->disk, outlet->config, index);
    if (!link)
        out_of_memory();
    link->notify = on_link_event;
    link->owner = outlet;
    outlet->collectors[index] = (struct collector_settings){
        config->url.text, url_is(&config->url, SCHEME_RELIABLE), link, config->weight, config->health};
    struct probe *probe = &outlet->probes[index];
    *probe = (struct probe){outlet, index, NULL};
    if (config->health)
        probe->health =
            health_start(context->loop, &(struct health_settings){config->health, on_verdict, probe});
}

struct outlet *outlet_new(const struct outlet_context *context, size_t index)
{
    struct outlet *outlet = malloc(sizeof *outlet);
    if (!outlet)
        out_of_memory();
    const struct output_config *config = &context->config->outputs[index];
    size_t count = config->collectors.count;
    *outlet = (struct outlet){.context = context,
                              .config = config,
                              .settings = outlet_settings(context->config, context->numbering, index)};
    struct buffer name = {0};
    buffer_printf(&name, "output %s", config->named.name);
    if (own_collector(outlet))
        buffer_printf(&name, ", queue %s", own_collector(outlet));
    outlet->settings.name = arena_adopt(&outlet->arena, &name);
    outlet->collectors = arena_alloc(&outlet->arena, count, sizeof *outlet->collectors);
    outlet->probes = arena_alloc(&outlet->arena, count, sizeof *outlet->probes);
    for (size_t i = 0; i < count; i++)
        add_collector(outlet, i);
    if (!(outlet->output = output_new(&outlet->settings, outlet->collectors, count,
                                      numbering_domains(context->numbering))))
        out_of_memory();
    return outlet;
}

void outlet_free(struct outlet *outlet)
{
    output_free(outlet->output);
    for (size_t i = 0; i < outlet->config->collectors.count; i++) {
        health_stop(outlet->probes[i].health);
        outlet->collectors[i].link->ops->free(outlet->collectors[i].link);
    }
    arena_free(&outlet->arena);
    free(outlet);
}

struct output *outlet_output(const struct outlet *outlet)
{
    return outlet->output;
}

bool outlet_remember(struct outlet *outlet, struct state_dir *state, struct problem *problem)
{
    const struct queue_config *queue = &outlet->config->queue;
    if (!queue->disk)
        return true;
    const struct spool_settings settings = {
        state_dir_path(state, "queues", outlet->config->named.name, own_collector(outlet)), queue->disk,
        queue->drain_rate, outlet->context->disk};
    return output_open_spool(outlet->output, &settings, clock_now(), problem);
}

void outlet_log_totals(const struct outlet *outlet)
{
    struct buffer text = {0};
    output_describe_totals(outlet->output, outlet->config->collectors.count, &text);
    log_info("totals, %s: %s", outlet->settings.name, buffer_text(&text));
    for (size_t i = 0; i < outlet->config->collectors.count; i++) {
        buffer_clear(&text);
        collector_describe_totals(output_collector_counters(outlet->output, i), &text);
        log_info("totals, output %s, collector %s: %s", outlet->config->named.name,
                 outlet->collectors[i].name, buffer_text(&text));
    }
    buffer_free(&text);
}
