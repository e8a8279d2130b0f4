#include "weir/daemon/worker.h"

#include "weir/daemon/listener.h"
#include "weir/daemon/router.h"
#include "weir/daemon/totals.h"
#include "weir/transport/socket.h"

#include <inttypes.h>

#define TICK_SECONDS 0.5

/* An output with the links to its collectors. */
struct outlet {
    struct worker *worker;
    struct output_settings settings;
    struct collector_settings *collectors;
    struct output *output;
};

struct worker {
    struct arena arena;
    struct ev_loop *loop;
    const struct config *config;
    struct instant now;
    struct outlet *outlets;
    struct output **outputs;
    struct router *router;
    struct listener **listeners;
    ev_prepare before_sleep;
    ev_timer alarm, tick;
    mono_ms alarm_at;
    mono_ms stop_by; /* MONO_NEVER while running */
};

static void on_link_event(void *owner, struct link *link, enum link_event event)
{
    struct outlet *outlet = owner;
    output_link_event(outlet->output, link, event, outlet->worker->now = clock_now());
}

/* Outputs do their work here, once for all that the listeners brought in this turn of the loop. */
static void on_before_sleep(struct ev_loop *loop, ev_prepare *watcher, int events)
{
    (void)events;
    struct worker *worker = CONTAINER_OF(watcher, struct worker, before_sleep);
    bool drained = true;
    worker->now = clock_now();
    router_flush(worker->router, worker->now.mono);
    mono_ms deadline = mono_min(worker->stop_by, router_deadline(worker->router));
    for (size_t i = 0; i < worker->config->output_count; i++) {
        output_run(worker->outputs[i], worker->now);
        deadline = mono_min(deadline, output_deadline(worker->outputs[i]));
        drained &= output_is_drained(worker->outputs[i]);
    }
    if (worker->stop_by != MONO_NEVER && (drained || worker->now.mono >= worker->stop_by)) {
        ev_break(loop, EVBREAK_ALL);
    } else if (deadline < worker->alarm_at || !ev_is_active(&worker->alarm)) {
        /* An alarm that rings too early costs one turn, and is cheaper than moving it for every batch. */
        worker->alarm_at = mono_min(deadline, worker->now.mono + SECONDS(60));
        ev_now_update(loop);
        timer_restart(loop, &worker->alarm, worker->alarm_at - worker->now.mono);
    }
}

static void on_alarm(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)timer, (void)events;
}

static void on_tick(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    struct worker *worker = CONTAINER_OF(timer, struct worker, tick);
    worker->now = clock_now();
    for (size_t i = 0; i < worker->config->output_count; i++)
        output_tick(worker->outputs[i], worker->now);
}

static void open_outlet(struct outlet *outlet, const struct output_config *config,
                        const struct keyring *keyring, struct registry *registry)
{
    struct worker *worker = outlet->worker;
    struct buffer name = {0};
    buffer_printf(&name, "output %s", config->named.name);
    outlet->settings = (struct output_settings){
        .name = arena_adopt(&worker->arena, &name),
        .unique_domains = config->domains == DOMAINS_UNIQUE,
        .retry_first = config->retry.first,
        .retry_max = config->retry.max,
        .timeout = config->timeout,
        .failback = config->failback,
        .queue_memory = config->queue.memory,
        .max_message = config->max_message,
        .refresh_interval = config->template_refresh.interval,
        .refresh_messages = config->template_refresh.messages,
        .refresh_reliable = config->template_refresh_given,
    };
    outlet->collectors = arena_alloc(&worker->arena, config->collectors.count, sizeof *outlet->collectors);
    for (size_t i = 0; i < config->collectors.count; i++) {
        const struct url *url = &config->collectors.items[i].url;
        struct link *link = keyring_link(keyring, worker->loop, config, i);
        if (!link)
            out_of_memory();
        link->notify = on_link_event;
        link->owner = outlet;
        outlet->collectors[i] = (struct collector_settings){url->text, url_is(url, SCHEME_RELIABLE), link};
    }
    if (!(outlet->output =
              output_new(&outlet->settings, outlet->collectors, config->collectors.count, registry)))
        out_of_memory();
}

struct worker *worker_new(struct ev_loop *loop, const struct config *config, const struct keyring *keyring,
                          struct registry *registry, struct problem *problem)
{
    struct arena arena = {0};
    struct worker *worker = arena_alloc(&arena, 1, sizeof *worker);
    *worker = (struct worker){
        .arena = arena, .loop = loop, .config = config, .now = clock_now(), .stop_by = MONO_NEVER};
    worker->outlets = arena_alloc(&worker->arena, config->output_count, sizeof *worker->outlets);
    worker->outputs = arena_alloc(&worker->arena, config->output_count, sizeof(struct output *));
    worker->listeners = arena_alloc(&worker->arena, config->listener_count, sizeof(struct listener *));
    for (size_t i = 0; i < config->output_count; i++) {
        worker->outlets[i].worker = worker;
        open_outlet(&worker->outlets[i], &config->outputs[i], keyring, registry);
        worker->outputs[i] = worker->outlets[i].output;
    }
    worker->router = router_new(config, worker->outputs, &worker->now);
    for (size_t i = 0; i < config->listener_count; i++) {
        worker->listeners[i] = listener_open(loop, &config->listeners[i], keyring,
                                             router_sink(worker->router, i), &worker->now, problem);
        if (!worker->listeners[i]) {
            worker_free(worker);
            return NULL;
        }
    }
    ev_prepare_init(&worker->before_sleep, on_before_sleep);
    ev_prepare_start(loop, &worker->before_sleep);
    ev_init(&worker->alarm, on_alarm);
    ev_timer_init(&worker->tick, on_tick, TICK_SECONDS, TICK_SECONDS);
    ev_timer_start(loop, &worker->tick);
    return worker;
}

void worker_stop(struct worker *worker)
{
    bool again = worker->stop_by != MONO_NEVER;
    for (size_t i = 0; i < worker->config->listener_count; i++)
        listener_stop(worker->listeners[i]);
    worker->now = clock_now();
    router_flush(worker->router, MONO_NEVER);
    worker->stop_by = worker->now.mono + (again ? 0 : worker->config->shutdown_timeout);
    for (size_t i = 0; i < worker->config->output_count; i++)
        output_hurry(worker->outputs[i], worker->now);
}

static void log_totals(const char *kind, const char *name, struct buffer *text)
{
    log_info("totals, %s %s: %s", kind, name, buffer_text(text));
    buffer_clear(text);
}

void worker_finish(struct worker *worker)
{
    const struct config *config = worker->config;
    struct buffer text = {0};
    for (size_t i = 0; i < config->output_count; i++)
        output_finish(worker->outputs[i], clock_now());
    for (size_t i = 0; i < config->listener_count; i++) {
        listener_describe_totals(worker->listeners[i], &text);
        tally_one(&text, "unrouted flows", router_unrouted(worker->router, i, KIND_FLOW));
        tally_one(&text, "unrouted options", router_unrouted(worker->router, i, KIND_OPTIONS));
        log_totals("listener", config->listeners[i].named.name, &text);
    }
    for (size_t i = 0; i < config->route_count; i++) {
        const struct route_counters *counters = router_route_counters(worker->router, i);
        bool drop = config->routes[i].drop;
        buffer_printf(&text, "%s flows %" PRIu64, drop ? "hidden" : "passed",
                      drop ? counters->hidden : counters->passed);
        tally_one(&text, "sampled out", counters->sampled_out);
        tally_one(&text, "aggregated", counters->aggregated);
        tally_one(&text, "unscaled flows", counters->unscaled);
        tally_one(&text, "early flushes", counters->early_flushes);
        tally_one(&text, "withheld fields", counters->withheld_fields);
        tally_one(&text, "unreadable lists", counters->unreadable_lists);
        log_totals("route", config->routes[i].name, &text);
    }
    for (size_t i = 0; i < config->output_count; i++) {
        const struct collector_list *collectors = &config->outputs[i].collectors;
        output_describe_totals(worker->outputs[i], collectors->count, &text);
        log_totals("output", config->outputs[i].named.name, &text);
        for (size_t c = 0; c < collectors->count; c++) {
            collector_describe_totals(output_collector_counters(worker->outputs[i], c), &text);
            log_info("totals, %s, collector %s: %s", worker->outlets[i].settings.name,
                     collectors->items[c].url.text, buffer_text(&text));
            buffer_clear(&text);
        }
    }
    buffer_free(&text);
}

void worker_free(struct worker *worker)
{
    if (!worker)
        return;
    ev_prepare_stop(worker->loop, &worker->before_sleep);
    ev_timer_stop(worker->loop, &worker->alarm);
    ev_timer_stop(worker->loop, &worker->tick);
    for (size_t i = 0; i < worker->config->listener_count; i++)
        listener_free(worker->listeners[i]);
    router_free(worker->router);
    for (size_t i = 0; i < worker->config->output_count; i++) {
        output_free(worker->outputs[i]);
        for (size_t c = 0; c < worker->config->outputs[i].collectors.count; c++)
            worker->outlets[i].collectors[c].link->ops->free(worker->outlets[i].collectors[c].link);
    }
    struct arena arena = worker->arena;
    arena_free(&arena);
}
