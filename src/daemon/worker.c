#include "weir/daemon/worker.h"

#include "weir/daemon/listener.h"
#include "weir/daemon/outlet.h"
#include "weir/daemon/router.h"
#include "weir/daemon/totals.h"
#include "weir/transport/socket.h"

#include <inttypes.h>

#define TICK_SECONDS 0.5

struct worker {
    struct arena arena;
    struct ev_loop *loop;
    const struct config *config;
    struct instant now;
    struct numbering *numbering;
    struct outlet_context context;
    struct state_writer writer;
    ev_io disk_bell;
    struct outlet **outlets;
    struct output **outputs;
    struct router *router;
    struct listener **listeners;
    ev_prepare before_sleep;
    ev_timer alarm, tick;
    mono_ms alarm_at;
    mono_ms stop_by; /* MONO_NEVER while running */
};

static void on_disk(struct ev_loop *loop, ev_io *watcher, int events)
{
    (void)loop, (void)events;
    disk_poll(CONTAINER_OF(watcher, struct worker, disk_bell)->context.disk);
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
    numbering_save(worker->numbering, &worker->writer);
}

struct worker *worker_new(struct ev_loop *loop, const struct config *config, const struct keyring *keyring,
                          struct numbering *numbering, struct problem *problem)
{
    struct arena arena = {0};
    struct worker *worker = arena_alloc(&arena, 1, sizeof *worker);
    *worker = (struct worker){
        .arena = arena, .loop = loop, .config = config, .now = clock_now(), .stop_by = MONO_NEVER};
    worker->numbering = numbering;
    worker->context = (struct outlet_context){loop, config, keyring, numbering, disk_new(), &worker->now};
    worker->writer.thread = disk_thread_new(worker->context.disk);
    worker->outlets = arena_alloc(&worker->arena, config->output_count, sizeof(struct outlet *));
    worker->outputs = arena_alloc(&worker->arena, config->output_count, sizeof(struct output *));
    worker->listeners = arena_alloc(&worker->arena, config->listener_count, sizeof(struct listener *));
    for (size_t i = 0; i < config->output_count; i++) {
        worker->outlets[i] = outlet_new(&worker->context, i);
        worker->outputs[i] = outlet_output(worker->outlets[i]);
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
    ev_init(&worker->disk_bell, on_disk);
    watch(loop, &worker->disk_bell, disk_fd(worker->context.disk), EV_READ);
    return worker;
}

bool worker_remember(struct worker *worker, struct state_dir *state, struct problem *problem)
{
    numbering_load(worker->numbering, state);
    for (size_t i = 0; i < worker->config->output_count; i++)
        if (!outlet_remember(worker->outlets[i], state, problem))
            return false;
    for (size_t i = 0; i < worker->config->listener_count; i++)
        if (!listener_remember(worker->listeners[i], state, &worker->writer, problem))
            return false;
    state_dir_warn_of_orphans(state);
    return true;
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
        output_hurry(worker->outputs[i], worker->now, worker->stop_by - worker->now.mono);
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
    for (size_t i = 0; i < config->output_count; i++)
        outlet_log_totals(worker->outlets[i]);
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
    for (size_t i = 0; i < worker->config->output_count; i++)
        outlet_free(worker->outlets[i]);
    numbering_save(worker->numbering, &worker->writer);
    ev_io_stop(worker->loop, &worker->disk_bell);
    disk_thread_free(worker->writer.thread);
    disk_free(worker->context.disk);
    struct arena arena = worker->arena;
    arena_free(&arena);
}
