/* A worker's thread and event loop, and how the main thread holds and stops it. */
#include "daemon/worker/worker.h"

#include "daemon/status/status.h"
#include "daemon/worker/worker_output.h"
#include "daemon/worker/worker_reload.h"
#include "weir/daemon/worker/listener.h"
#include "weir/transport/net/socket.h"

#include <assert.h>
#include <stdlib.h>

#define TICK_SECONDS 0.5

/* After a reload, the hand-over runs in slices of this length, so that new records never wait longer for
 * it. */
#define CATCH_UP_SLICE ((mono_ms)1)

/* Returns whether a leaving output is done: its time is up, or it has drained. One without a time limit must
 * also have no records left on disk. */
static bool may_remove(const struct worker_output *worker_output, mono_ms now)
{
    return now >= worker_output->leave_by ||
           (output_is_drained(worker_output->output) &&
            (worker_output->leave_by != MONO_NEVER || !output_holds_records(worker_output->output)));
}

/* Lets the output connect and send, and returns its next deadline. */
static mono_ms run_worker_output(struct worker *worker, struct worker_output *worker_output)
{
    if (worker->env.count > 1)
        worker_output_update_limits(worker_output);
    output_run(worker_output->output, worker->env.now);
    return output_deadline(worker_output->output);
}

/* Runs all outputs and returns the earliest deadline. Clears `*drained` if one of them still has work. A
 * leaving output is not removed during a hand-over, because the previous router still holds its templates. */
static mono_ms run_worker_outputs(struct worker *worker, bool *drained)
{
    mono_ms deadline = MONO_NEVER;
    for (size_t i = 0; i < worker->current.loaded->config->output_count; i++) {
        deadline = mono_min(deadline, run_worker_output(worker, worker->current.worker_outputs[i]));
        *drained &= output_is_drained(worker->current.outputs[i]);
    }
    LIST_EACH (worker_output, &worker->leaving, struct worker_output, node) {
        deadline =
            mono_min(deadline, mono_min(run_worker_output(worker, worker_output), worker_output->leave_by));
        if (!worker->previous.loaded && may_remove(worker_output, worker->env.now.mono))
            worker_remove_output(worker, worker_output);
        else
            *drained = false;
    }
    return deadline;
}

/* Runs once in each turn of the loop, just before it sleeps. The outputs do their work here, so that they
 * send together all that the listeners received in this turn. */
static void on_before_sleep(struct ev_loop *loop, ev_prepare *watcher, int events)
{
    (void)events;
    struct worker *worker = CONTAINER_OF(watcher, struct worker, before_sleep);
    bool drained = true;
    if (worker->previous.loaded)
        worker_catch_up(worker, CATCH_UP_SLICE);
    mono_ms now = (worker->env.now = clock_now()).mono;
    router_flush(worker->current.router, now);
    mono_ms deadline =
        mono_min(run_worker_outputs(worker, &drained), router_deadline(worker->current.router));
    deadline = worker->previous.loaded ? 0 : mono_min(deadline, worker->stop_by);
    if (worker->stop_by != MONO_NEVER && (drained || now >= worker->stop_by)) {
        ev_break(loop, EVBREAK_ALL);
    } else if (deadline < worker->alarm_at || !ev_is_active(&worker->alarm)) {
        /* The alarm is never moved to a later time. If it fires too early, that costs one turn of the loop,
         * which is cheaper than moving it for every batch. */
        worker->alarm_at = mono_min(deadline, now + SECONDS(60));
        ev_now_update(loop);
        timer_restart(loop, &worker->alarm, worker->alarm_at - now);
    }
}

/* The alarm only has to wake the loop. on_before_sleep does the work. */
static void on_alarm(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)timer, (void)events;
}

static void on_tick(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    struct worker *worker = CONTAINER_OF(timer, struct worker, tick);
    worker->env.now = clock_now();
    for (size_t i = 0; i < worker->current.loaded->config->output_count; i++)
        worker_output_tick(worker->current.worker_outputs[i]);
    LIST_EACH (worker_output, &worker->leaving, struct worker_output, node)
        worker_output_tick(worker_output);
}

/* Runs on the worker's thread, and blocks it until the main thread releases it. */
static void on_hold_request(struct ev_loop *loop, ev_async *watcher, int events)
{
    (void)loop, (void)events;
    struct worker *worker = CONTAINER_OF(watcher, struct worker, hold_request);
    pthread_mutex_lock(&worker->lock);
    worker->held = true;
    pthread_cond_broadcast(&worker->changed);
    while (worker->hold_wanted)
        pthread_cond_wait(&worker->changed, &worker->lock);
    worker->held = false;
    pthread_cond_broadcast(&worker->changed);
    pthread_mutex_unlock(&worker->lock);
}

/* It first waits until the worker has left the previous hold. Otherwise a series of holds could keep the
 * worker from its work. */
void worker_hold(struct worker *worker)
{
    assert(!worker->hold_wanted);
    pthread_mutex_lock(&worker->lock);
    while (worker->held)
        pthread_cond_wait(&worker->changed, &worker->lock);
    worker->hold_wanted = true;
    if (worker->running)
        ev_async_send(worker->env.loop, &worker->hold_request);
    while (worker->running && !worker->held)
        pthread_cond_wait(&worker->changed, &worker->lock);
    pthread_mutex_unlock(&worker->lock);
    ev_now_update(worker->env.loop);
    worker->env.now = clock_now();
}

void worker_release(struct worker *worker)
{
    assert(worker->hold_wanted);
    pthread_mutex_lock(&worker->lock);
    worker->hold_wanted = false;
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
    ev_async_init(&worker->hold_request, on_hold_request);
    ev_async_start(worker->env.loop, &worker->hold_request);
    return worker;
}

static void *worker_thread(void *argument)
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
    assert(!worker->started && worker->current.loaded);
    worker->main_loop = main_loop;
    worker->ended = ended;
    worker->running = true;
    int error = thread_start(&worker->thread, worker_thread, worker);
    if (error) {
        worker->running = false;
        return FAIL(problem, "cannot start a worker: %s", errno_label(error).text);
    }
    pthread_setname_np(worker->thread, "weir-worker");
    return worker->started = true;
}

void worker_stop(struct worker *worker)
{
    assert(worker->hold_wanted);
    const struct config *config = worker->current.loaded->config;
    mono_ms timeout = worker->stop_by == MONO_NEVER ? config->shutdown_timeout : 0;
    for (size_t i = 0; i < config->listener_count; i++)
        listener_stop(worker->current.listeners[i]);
    worker_catch_up(worker, MONO_NEVER);
    struct instant now = worker->env.now = clock_now();
    router_flush(worker->current.router, MONO_NEVER);
    worker->stop_by = now.mono + timeout;
    for (size_t i = 0; i < config->output_count; i++)
        output_hurry(worker->current.outputs[i], now, timeout);
    LIST_EACH (worker_output, &worker->leaving, struct worker_output, node) {
        worker_output->leave_by = mono_min(worker_output->leave_by, worker->stop_by);
        output_hurry(worker_output->output, now, timeout);
    }
}

void worker_finish(struct worker *worker)
{
    assert(!worker->started || worker->stop_by != MONO_NEVER);
    if (worker->started)
        pthread_join(worker->thread, NULL);
    worker->started = false;
    worker->env.now = clock_now();
    LIST_EACH (worker_output, &worker->leaving, struct worker_output, node)
        worker_remove_output(worker, worker_output);
    for (size_t i = 0; worker->current.loaded && i < worker->current.loaded->config->output_count; i++)
        output_finish(worker->current.outputs[i], worker->env.now);
    for (size_t i = 0; worker->current.loaded && i < worker->current.loaded->config->listener_count; i++)
        listener_unbind(worker->current.listeners[i]);
}

void worker_add_status(struct worker *worker, struct status *status)
{
    assert(worker->hold_wanted && status->loaded == worker->current.loaded);
    const struct worker_config *current = &worker->current;
    for (size_t i = 0; i < status->config->listener_count; i++) {
        listener_add_status(current->listeners[i], &status->listeners[i]);
        if (status->has_exporters)
            LIST_EACH (session, listener_sessions(current->listeners[i]), struct session, node)
                status_add_exporter(status, i, session, current->router);
    }
    exporter_counters_add(status->named, &status->config->exporters, worker->env.exporter_counters,
                          &status->config->exporters);
    for (size_t i = 0; i < status->config->route_count; i++)
        counters_add(&status->routes[i], router_route_counters(current->router, i), sizeof *status->routes);
    for (size_t i = 0; i < status->config->output_count; i++)
        status->failed |= !worker_output_add_status(current->worker_outputs[i], &status->queues[i], true);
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
    struct worker_config *current = &worker->current;
    if (current->loaded) {
        for (size_t i = 0; i < current->loaded->config->listener_count; i++)
            listener_free(current->listeners[i]);
        router_free(current->router);
        current->router = NULL;
        for (size_t i = 0; i < current->loaded->config->output_count; i++)
            worker_output_free(current->worker_outputs[i]);
        worker_config_free(current);
    }
    tap_point_free(&worker->taps);
    ev_async_stop(worker->env.loop, &worker->hold_request);
    worker_env_finish(&worker->env);
    pthread_cond_destroy(&worker->changed);
    pthread_mutex_destroy(&worker->lock);
    free(worker);
}
