#include "daemon/worker/worker.h"

#include "weir/transport/net/socket.h"

#include <stdlib.h>

#define TICK_SECONDS 0.5

/* After a reload, records wait no longer than this for the hand-over. */
#define CATCH_UP_SLICE ((mono_ms)1)

static bool may_leave(const struct worker_output *worker_output, mono_ms now)
{
    return now >= worker_output->leave_by ||
           (output_is_drained(worker_output->output) &&
            (worker_output->leave_by != MONO_NEVER || !output_holds_records(worker_output->output)));
}

static mono_ms run_worker_output(struct worker *worker, struct worker_output *worker_output)
{
    if (worker->env.count > 1)
        worker_output_balance(worker_output);
    output_run(worker_output->output, worker->env.now);
    return output_deadline(worker_output->output);
}

/* Returns the next deadline. The former router still holds templates of those that leave. */
static mono_ms run_worker_outputs(struct worker *worker, bool *drained)
{
    mono_ms deadline = MONO_NEVER;
    for (size_t i = 0; i < worker->worker_config.loaded->config->output_count; i++) {
        deadline = mono_min(deadline, run_worker_output(worker, worker->worker_config.worker_outputs[i]));
        *drained &= output_is_drained(worker->worker_config.outputs[i]);
    }
    LIST_EACH (worker_output, &worker->leaving, struct worker_output, node) {
        deadline =
            mono_min(deadline, mono_min(run_worker_output(worker, worker_output), worker_output->leave_by));
        if (!worker->former.loaded && may_leave(worker_output, worker->env.now.mono))
            worker_remove_output(worker, worker_output);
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
    if (worker->former.loaded)
        worker_catch_up(worker, CATCH_UP_SLICE);
    mono_ms now = (worker->env.now = clock_now()).mono;
    router_flush(worker->worker_config.router, now);
    mono_ms deadline =
        mono_min(run_worker_outputs(worker, &drained), router_deadline(worker->worker_config.router));
    deadline = worker->former.loaded ? 0 : mono_min(deadline, worker->stop_by);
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
    worker->env.now = clock_now();
    for (size_t i = 0; i < worker->worker_config.loaded->config->output_count; i++)
        worker_output_tick(worker->worker_config.worker_outputs[i]);
    LIST_EACH (worker_output, &worker->leaving, struct worker_output, node)
        worker_output_tick(worker_output);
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
        ev_async_send(worker->env.loop, &worker->call);
    while (worker->running && !worker->held)
        pthread_cond_wait(&worker->changed, &worker->lock);
    pthread_mutex_unlock(&worker->lock);
    ev_now_update(worker->env.loop);
    worker->env.now = clock_now();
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
    worker_env_init(&worker->env, index, count);
    list_init(&worker->leaving);
    worker->stop_by = MONO_NEVER;
    pthread_mutex_init(&worker->lock, NULL);
    pthread_cond_init(&worker->changed, NULL);
    ev_prepare_init(&worker->before_sleep, on_before_sleep);
    ev_init(&worker->alarm, on_alarm);
    ev_timer_init(&worker->tick, on_tick, TICK_SECONDS, TICK_SECONDS);
    ev_async_init(&worker->call, on_call);
    ev_async_start(worker->env.loop, &worker->call);
    return worker;
}

static void *work(void *argument)
{
    struct worker *worker = argument;
    struct ev_loop *loop = worker->env.loop;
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
    const struct config *config = worker->worker_config.loaded->config;
    mono_ms patience = worker->stop_by == MONO_NEVER ? config->shutdown_timeout : 0;
    for (size_t i = 0; i < config->listener_count; i++)
        listener_stop(worker->worker_config.listeners[i]);
    worker_catch_up(worker, MONO_NEVER);
    struct instant now = worker->env.now = clock_now();
    router_flush(worker->worker_config.router, MONO_NEVER);
    worker->stop_by = now.mono + patience;
    for (size_t i = 0; i < config->output_count; i++)
        output_hurry(worker->worker_config.outputs[i], now, patience);
    LIST_EACH (worker_output, &worker->leaving, struct worker_output, node) {
        worker_output->leave_by = mono_min(worker_output->leave_by, worker->stop_by);
        output_hurry(worker_output->output, now, patience);
    }
}

void worker_finish(struct worker *worker)
{
    if (worker->started)
        pthread_join(worker->thread, NULL);
    worker->started = false;
    worker->env.now = clock_now();
    LIST_EACH (worker_output, &worker->leaving, struct worker_output, node)
        worker_remove_output(worker, worker_output);
    for (size_t i = 0; worker->worker_config.loaded && i < worker->worker_config.loaded->config->output_count;
         i++)
        output_finish(worker->worker_config.outputs[i], worker->env.now);
    for (size_t i = 0;
         worker->worker_config.loaded && i < worker->worker_config.loaded->config->listener_count; i++)
        listener_unbind(worker->worker_config.listeners[i]);
}

void worker_add_status(struct worker *worker, struct status *status)
{
    const struct worker_config *worker_config = &worker->worker_config;
    for (size_t i = 0; i < status->config->listener_count; i++) {
        listener_add_status(worker_config->listeners[i], &status->listeners[i]);
        if (status->has_exporters)
            LIST_EACH (session, listener_sessions(worker_config->listeners[i]), struct session, node)
                status_add_exporter(status, i, session, worker_config->router);
    }
    for (size_t i = 0; i < status->config->route_count; i++)
        counters_add(&status->routes[i], router_route_counters(worker_config->router, i),
                     sizeof *status->routes);
    for (size_t i = 0; i < status->config->output_count; i++)
        status->failed |=
            !worker_output_add_status(worker_config->worker_outputs[i], &status->queues[i], true);
    LIST_EACH (worker_output, &worker->leaving, struct worker_output, node) {
        size_t new_index = worker_find_new_index(worker, worker_output);
        status->failed |= new_index != NO_NEW_INDEX &&
                          !worker_output_add_status(worker_output, &status->queues[new_index], false);
    }
}

void worker_free(struct worker *worker)
{
    if (!worker)
        return;
    worker_finish(worker);
    struct worker_config *worker_config = &worker->worker_config;
    if (worker_config->loaded) {
        for (size_t i = 0; i < worker_config->loaded->config->listener_count; i++)
            listener_free(worker_config->listeners[i]);
        router_free(worker_config->router);
        worker_config->router = NULL;
        for (size_t i = 0; i < worker_config->loaded->config->output_count; i++)
            worker_output_free(worker_config->worker_outputs[i]);
        worker_config_free(worker_config);
    }
    tap_point_free(&worker->taps);
    ev_async_stop(worker->env.loop, &worker->call);
    worker_env_finish(&worker->env);
    pthread_cond_destroy(&worker->changed);
    pthread_mutex_destroy(&worker->lock);
    free(worker);
}
