#include "weir/daemon/worker/worker.h"

#include "weir/transport/net/socket.h"

#include <stdlib.h>

#define TICK_SECONDS 0.5

/* After a reload, records wait no longer than this for the hand-over. */
#define CATCH_UP_SLICE ((mono_ms)1)

static bool may_leave(const struct outlet *outlet, mono_ms now)
{
    return now >= outlet->leave_by ||
           (output_is_drained(outlet->output) &&
            (outlet->leave_by != MONO_NEVER || !output_holds_records(outlet->output)));
}

static mono_ms run_outlet(struct worker *worker, struct outlet *outlet)
{
    if (worker->place.count > 1)
        outlet_balance(outlet);
    output_run(outlet->output, worker->place.now);
    return output_deadline(outlet->output);
}

/* Returns the next deadline. The former router still holds templates of those that leave. */
static mono_ms run_outlets(struct worker *worker, bool *drained)
{
    mono_ms deadline = MONO_NEVER;
    for (size_t i = 0; i < worker->wiring.setup->config->output_count; i++) {
        deadline = mono_min(deadline, run_outlet(worker, worker->wiring.outlets[i]));
        *drained &= output_is_drained(worker->wiring.outputs[i]);
    }
    LIST_EACH (outlet, &worker->leaving, struct outlet, node) {
        deadline = mono_min(deadline, mono_min(run_outlet(worker, outlet), outlet->leave_by));
        if (!worker->former.setup && may_leave(outlet, worker->place.now.mono))
            worker_dismiss(worker, outlet);
        else
            *drained = false;
    }
    return deadline;
}

/* Outputs do their work here, once for all that the listeners brought in this turn of the loop. */
static void on_before_sleep(struct ev_loop *loop, ev_prepare *watcher, int events)
{
    (void)events;
    struct worker *worker = CONTAINER_OF(watcher, struct worker, before_sleep);
    bool drained = true;
    if (worker->former.setup)
        worker_catch_up(worker, CATCH_UP_SLICE);
    mono_ms now = (worker->place.now = clock_now()).mono;
    router_flush(worker->wiring.router, now);
    mono_ms deadline = mono_min(run_outlets(worker, &drained), router_deadline(worker->wiring.router));
    deadline = worker->former.setup ? 0 : mono_min(deadline, worker->stop_by);
    if (worker->stop_by != MONO_NEVER && (drained || now >= worker->stop_by)) {
        ev_break(loop, EVBREAK_ALL);
    } else if (deadline < worker->alarm_at || !ev_is_active(&worker->alarm)) {
        /* An alarm that rings too early costs one turn, and is cheaper than moving it for every batch. */
        worker->alarm_at = mono_min(deadline, now + SECONDS(60));
        ev_now_update(loop);
        timer_restart(loop, &worker->alarm, worker->alarm_at - now);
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
    worker->place.now = clock_now();
    for (size_t i = 0; i < worker->wiring.setup->config->output_count; i++)
        outlet_tick(worker->wiring.outlets[i]);
    LIST_EACH (outlet, &worker->leaving, struct outlet, node)
        outlet_tick(outlet);
}

static void on_call(struct ev_loop *loop, ev_async *watcher, int events)
{
    (void)loop, (void)events;
    struct worker *worker = CONTAINER_OF(watcher, struct worker, call);
    pthread_mutex_lock(&worker->lock);
    worker->held = true;
    pthread_cond_broadcast(&worker->changed);
    while (worker->wanted)
        pthread_cond_wait(&worker->changed, &worker->lock);
    worker->held = false;
    pthread_cond_broadcast(&worker->changed);
    pthread_mutex_unlock(&worker->lock);
}

/* It lets go of an earlier hold first, so that holds in a row cannot keep it from its work. */
void worker_hold(struct worker *worker)
{
    pthread_mutex_lock(&worker->lock);
    while (worker->held)
        pthread_cond_wait(&worker->changed, &worker->lock);
    worker->wanted = true;
    if (worker->running)
        ev_async_send(worker->place.loop, &worker->call);
    while (worker->running && !worker->held)
        pthread_cond_wait(&worker->changed, &worker->lock);
    pthread_mutex_unlock(&worker->lock);
    ev_now_update(worker->place.loop);
    worker->place.now = clock_now();
}

void worker_release(struct worker *worker)
{
    pthread_mutex_lock(&worker->lock);
    worker->wanted = false;
    pthread_cond_broadcast(&worker->changed);
    pthread_mutex_unlock(&worker->lock);
}

struct worker *worker_new(size_t index, size_t count)
{
    struct worker *worker = calloc(1, sizeof *worker);
    if (!worker)
        out_of_memory();
    workplace_init(&worker->place, index, count);
    list_init(&worker->leaving);
    worker->stop_by = MONO_NEVER;
    pthread_mutex_init(&worker->lock, NULL);
    pthread_cond_init(&worker->changed, NULL);
    ev_prepare_init(&worker->before_sleep, on_before_sleep);
    ev_init(&worker->alarm, on_alarm);
    ev_timer_init(&worker->tick, on_tick, TICK_SECONDS, TICK_SECONDS);
    ev_async_init(&worker->call, on_call);
    ev_async_start(worker->place.loop, &worker->call);
    return worker;
}

static void *work(void *argument)
{
    struct worker *worker = argument;
    struct ev_loop *loop = worker->place.loop;
    ev_now_update(loop);
    ev_prepare_start(loop, &worker->before_sleep);
    ev_timer_start(loop, &worker->tick);
    ev_run(loop, 0);
    ev_prepare_stop(loop, &worker->before_sleep);
    ev_timer_stop(loop, &worker->tick);
    ev_timer_stop(loop, &worker->alarm);

    pthread_mutex_lock(&worker->lock);
    worker->running = false;
    pthread_cond_broadcast(&worker->changed);
    pthread_mutex_unlock(&worker->lock);
    ev_async_send(worker->main_loop, worker->ended);
    return NULL;
}

bool worker_start(struct worker *worker, struct ev_loop *main_loop, ev_async *ended, struct problem *problem)
{
    worker->main_loop = main_loop;
    worker->ended = ended;
    worker->running = true;
    int error = thread_start(&worker->thread, work, worker);
    if (error) {
        worker->running = false;
        return FAIL(problem, "cannot start a worker: %s", errno_label(error).text);
    }
    pthread_setname_np(worker->thread, "weir-worker");
    return worker->started = true;
}

void worker_stop(struct worker *worker)
{
    const struct config *config = worker->wiring.setup->config;
    mono_ms patience = worker->stop_by == MONO_NEVER ? config->shutdown_timeout : 0;
    for (size_t i = 0; i < config->listener_count; i++)
        listener_stop(worker->wiring.listeners[i]);
    worker_catch_up(worker, MONO_NEVER);
    struct instant now = worker->place.now = clock_now();
    router_flush(worker->wiring.router, MONO_NEVER);
    worker->stop_by = now.mono + patience;
    for (size_t i = 0; i < config->output_count; i++)
        output_hurry(worker->wiring.outputs[i], now, patience);
    LIST_EACH (outlet, &worker->leaving, struct outlet, node) {
        outlet->leave_by = mono_min(outlet->leave_by, worker->stop_by);
        output_hurry(outlet->output, now, patience);
    }
}

void worker_finish(struct worker *worker)
{
    if (worker->started)
        pthread_join(worker->thread, NULL);
    worker->started = false;
    worker->place.now = clock_now();
    LIST_EACH (outlet, &worker->leaving, struct outlet, node)
        worker_dismiss(worker, outlet);
    for (size_t i = 0; worker->wiring.setup && i < worker->wiring.setup->config->output_count; i++)
        output_finish(worker->wiring.outputs[i], worker->place.now);
    for (size_t i = 0; worker->wiring.setup && i < worker->wiring.setup->config->listener_count; i++)
        listener_unbind(worker->wiring.listeners[i]);
}

void worker_add_status(struct worker *worker, struct status *status)
{
    const struct wiring *wiring = &worker->wiring;
    for (size_t i = 0; i < status->config->listener_count; i++) {
        listener_add_status(wiring->listeners[i], &status->listeners[i]);
        if (status->has_exporters)
            LIST_EACH (session, listener_sessions(wiring->listeners[i]), struct session, node)
                status_add_exporter(status, i, session, wiring->router);
    }
    for (size_t i = 0; i < status->config->route_count; i++)
        counters_add(&status->routes[i], router_route_counters(wiring->router, i), sizeof *status->routes);
    for (size_t i = 0; i < status->config->output_count; i++)
        status->failed |= !outlet_add_status(wiring->outlets[i], &status->queues[i], true);
    LIST_EACH (outlet, &worker->leaving, struct outlet, node) {
        size_t heir = worker_find_heir(worker, outlet);
        status->failed |= heir != NO_HEIR && !outlet_add_status(outlet, &status->queues[heir], false);
    }
}

void worker_free(struct worker *worker)
{
    if (!worker)
        return;
    worker_finish(worker);
    struct wiring *wiring = &worker->wiring;
    if (wiring->setup) {
        for (size_t i = 0; i < wiring->setup->config->listener_count; i++)
            listener_free(wiring->listeners[i]);
        router_free(wiring->router);
        wiring->router = NULL;
        for (size_t i = 0; i < wiring->setup->config->output_count; i++)
            outlet_free(wiring->outlets[i]);
        wiring_free(wiring);
    }
    tap_point_free(&worker->taps);
    ev_async_stop(worker->place.loop, &worker->call);
    workplace_end(&worker->place);
    pthread_cond_destroy(&worker->changed);
    pthread_mutex_destroy(&worker->lock);
    free(worker);
}
