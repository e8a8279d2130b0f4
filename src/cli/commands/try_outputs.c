/* Runs the configuration's outputs on links that take every message and acknowledge it at once. */
#include "cli/commands/try_outputs.h"

#include "weir/route/settings.h"

struct null_link {
    struct link link;
    uint64_t acknowledged;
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

/* One collector stands for all of the output's. It is unreliable if any of them is, because that decides when
 * a template ID can be used again. */
static struct collector_settings null_collector(const struct output_config *config, struct arena *arena)
{
    static const struct link_ops ops = {
        .open = null_open, .send = null_send, .progress = null_progress, .close = null_close};
    struct link *link = arena_alloc(arena, 1, sizeof(struct null_link));
    *link = (struct link){.ops = &ops, .message_size = MESSAGE_MAX, .message_limit = MESSAGE_MAX};
    struct collector_settings collector = {.name = "", .reliable = true, .link = link, .weight = 1};
    for (size_t i = 0; i < config->collectors.count; i++)
        collector.reliable &= url_is(&config->collectors.items[i].url, SCHEME_RELIABLE);
    return collector;
}

/* The collector is never down, so the output needs no timeout and no disk queue. */
static struct output_settings *null_settings(const struct config *config, const struct output_config *output,
                                             struct registry *source_numbers, struct arena *arena)
{
    struct output_settings *settings = arena_alloc(arena, 1, sizeof *settings);
    struct buffer name = {0};
    buffer_printf(&name, "output %s", output->named.name);
    *settings = output_settings_of(output, arena_adopt(arena, &name));
    settings->source.source_numbers = source_numbers;
    settings->names = &config->dictionary;
    settings->timeout = MONO_NEVER;
    settings->queue_memory = 64 << 20;
    settings->quiet = true;
    return settings;
}

struct try_outputs try_outputs_open(const struct config *config, struct arena *arena, struct instant now)
{
    struct try_outputs outputs = {
        .items = arena_alloc(arena, config->output_count, sizeof(struct output *)),
        .count = config->output_count,
        .domains = registry_new(UINT32_MAX, false),
        .source_numbers = arena_alloc(arena, config->output_count, sizeof(struct registry *)),
    };
    for (size_t i = 0; i < outputs.count; i++) {
        const struct output_config *output = &config->outputs[i];
        if (output->source.prefix.host_bits)
            outputs.source_numbers[i] = registry_new(source_numbers_in(output->source.prefix), true);
        struct collector_settings collector = null_collector(output, arena);
        outputs.items[i] = output_new(null_settings(config, output, outputs.source_numbers[i], arena),
                                      &collector, 1, outputs.domains);
        if (!outputs.items[i])
            out_of_memory();
        output_run(outputs.items[i], now);
        output_link_event(outputs.items[i], collector.link, LINK_OPENED, now);
        output_run(outputs.items[i], now);
    }
    return outputs;
}

void try_outputs_run(struct try_outputs *outputs, struct instant now)
{
    for (size_t i = 0; i < outputs->count; i++)
        output_run(outputs->items[i], now);
}

void try_outputs_tick(struct try_outputs *outputs, struct instant now)
{
    for (size_t i = 0; i < outputs->count; i++)
        output_tick(outputs->items[i], now);
}

/* What goes to a UDP collector is paced, so time must pass while a queue empties. */
void try_outputs_drain(struct try_outputs *outputs, struct instant now)
{
    for (size_t i = 0; i < outputs->count; i++) {
        output_hurry(outputs->items[i], now, 0);
        for (struct instant later = now; !output_is_drained(outputs->items[i]); later.mono += SECONDS(1))
            output_run(outputs->items[i], later);
    }
}

void try_outputs_close(struct try_outputs *outputs)
{
    for (size_t i = 0; i < outputs->count; i++) {
        output_free(outputs->items[i]);
        registry_free(outputs->source_numbers[i]);
    }
    registry_free(outputs->domains);
}
