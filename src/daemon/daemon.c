/* The main thread: it starts the workers, handles signals, takes status snapshots, and shuts everything
 * down. */
#include "weir/daemon/daemon.h"

#include "daemon/admin.h"
#include "daemon/common/shared_state.h"
#include "daemon/config_change.h"
#include "daemon/daemon_state.h"
#include "daemon/http.h"
#include "daemon/privileges.h"
#include "daemon/reload.h"
#include "daemon/service_manager.h"
#include "daemon/worker/worker.h"
#include "weir/daemon/status/totals.h"

#include <sched.h>

#define TICK_SECONDS 0.5

void daemon_hold(struct daemon *daemon)
{
    for (size_t i = 0; i < daemon->worker_count; i++)
        worker_hold(daemon->workers[i]);
}

void daemon_release(struct daemon *daemon)
{
    for (size_t i = 0; i < daemon->worker_count; i++)
        worker_release(daemon->workers[i]);
}

void daemon_configure_log(const struct daemon_options *options, const struct config *config)
{
    struct log_config own = config ? config->log : (struct log_config){LOG_LEVEL_INFO, LOG_FORMAT_TEXT};
    log_configure(options->log.level < 0 ? own.level : options->log.level,
                  options->log.format < 0 ? own.format : options->log.format);
}

void daemon_apply_log_config(const struct daemon *daemon)
{
    struct bytes warnings = buffer_bytes(&daemon->loaded->warnings);
    daemon_configure_log(&daemon->options, daemon->loaded->config);
    for (const char *warning; (warning = names_next(&warnings));)
        log_warn("%s", warning);
}

struct status *daemon_status(struct daemon *daemon, bool with_exporters, int64_t *held)
{
    struct status *status = status_new(daemon->loaded, with_exporters);
    if (!status)
        return NULL;
    status->started_at = daemon->started_at;
    status->workers = daemon->worker_count;
    status->stopping = daemon->stopping;
    status->reloads = daemon->reloads;
    for (size_t i = 0; i < daemon->worker_count; i++) {
        worker_hold(daemon->workers[i]);
        int64_t started = clock_microseconds();
        worker_add_status(daemon->workers[i], status);
        *held = mono_max(*held, clock_microseconds() - started);
        worker_release(daemon->workers[i]);
    }
    status_finish(status);
    if (!status->failed)
        return status;
    status_free(status);
    return NULL;
}

static void stop_workers(struct daemon *daemon)
{
    daemon->stopping = true;
    for (size_t i = 0; i < daemon->worker_count; i++) {
        worker_hold(daemon->workers[i]);
        worker_stop(daemon->workers[i]);
        worker_release(daemon->workers[i]);
    }
}

static void on_signal(struct ev_loop *loop, ev_signal *watcher, int events)
{
    (void)loop, (void)events;
    if (watcher->signum == SIGHUP) {
        daemon_reload(watcher->data);
        return;
    }
    log_info("stopping: no longer listening, draining the queues");
    service_notify("STOPPING=1");
    stop_workers(watcher->data);
}

/* Ends the main loop once the last worker has ended. */
static void on_worker_ended(struct ev_loop *loop, ev_async *watcher, int events)
{
    (void)events;
    struct daemon *daemon = CONTAINER_OF(watcher, struct daemon, worker_ended);
    bool running = false;
    daemon_hold(daemon);
    for (size_t i = 0; i < daemon->worker_count; i++)
        running |= daemon->workers[i]->running;
    daemon_release(daemon);
    if (!running)
        ev_break(loop, EVBREAK_ALL);
}

static void on_tick(struct ev_loop *loop, ev_timer *timer, int events)
{
    (void)loop, (void)events;
    struct worker_env *env = &CONTAINER_OF(timer, struct daemon, tick)->env;
    shared_state_save(env->shared_state, &env->writer);
}

/* Creates the workers, without their threads. `workers: auto` gives one for each core that the process may
 * use, or just one if a collector's transport allows no more. */
static bool make_workers(struct daemon *daemon, struct problem *problem)
{
    const struct config *config = daemon->loaded->config;
    const struct collector_config *single_loop = config_find_single_loop_collector(config);
    cpu_set_t cores;
    size_t count = config->workers;
    if (count > 1 && single_loop)
        return FAIL_AT(problem, single_loop->node->place, "%s uses usrsctp, which needs 'workers: 1'",
                       single_loop->url.text);
    if (!count)
        count = single_loop || sched_getaffinity(0, sizeof cores, &cores) < 0
                    ? 1
                    : size_min((size_t)CPU_COUNT(&cores), WORKERS_MAX);
    for (; daemon->worker_count < count; daemon->worker_count++)
        daemon->workers[daemon->worker_count] = worker_new(daemon->worker_count, count);
    return true;
}

/* Opens everything that may need root, drops root, and then starts the workers. Threads come last, because
 * each thread has capabilities of its own and would keep them. */
static bool start(struct daemon *daemon, struct problem *problem)
{
    const struct config *config = daemon->loaded->config;
    struct config_change *change = NULL;
    bool needs_raw = false;
    bool ok = (!config->state_dir.path || (daemon->state = state_dir_open(config, problem))) &&
              loaded_config_prepare_links(daemon->loaded, &needs_raw, problem) &&
              make_workers(daemon, problem) &&
              config_change_bind(change = config_change_new(daemon, daemon->loaded), problem) &&
              (!config->admin.http || (daemon->http = http_open(daemon, problem))) &&
              (!config->admin.socket.path || (daemon->admin = admin_open(daemon, problem))) &&
              (!config->user.name || privileges_drop(&config->user, needs_raw, problem)) &&
              config_change_prepare_folders(daemon, config, problem);
    if (!ok) {
        config_change_abandon(change);
        return false;
    }
    log_queue_start_writer();
    daemon->env.shared_state = shared_state_new(daemon->state);
    for (size_t i = 0; i < daemon->worker_count; i++) {
        daemon->workers[i]->env.state = daemon->state;
        daemon->workers[i]->env.shared_state = daemon->env.shared_state;
    }
    config_change_commit(change);
    for (size_t i = 0; i < daemon->worker_count && ok; i++)
        ok = worker_start(daemon->workers[i], daemon->env.loop, &daemon->worker_ended, problem);
    if (!ok)
        stop_workers(daemon);
    return ok;
}

/* Runs the main loop until all workers have ended, then logs the totals. */
static void serve(struct daemon *daemon)
{
    ev_timer_init(&daemon->tick, on_tick, TICK_SECONDS, TICK_SECONDS);
    ev_timer_start(daemon->env.loop, &daemon->tick);
    log_milestone("weir is ready (version " WEIR_VERSION ")");
    service_notify("READY=1");
    ev_run(daemon->env.loop, 0);
    ev_timer_stop(daemon->env.loop, &daemon->tick);
    for (size_t i = 0; i < daemon->worker_count; i++)
        worker_finish(daemon->workers[i]);
    struct status *status = daemon_status(daemon, false, &(int64_t){0});
    if (status)
        totals_log(status);
    status_free(status);
}

/* Frees the daemon, also after a start that failed half way. */
static void clean_up(struct daemon *daemon)
{
    struct worker_env *env = &daemon->env;
    admin_close(daemon->admin);
    http_close(daemon->http);
    for (size_t i = 0; i < daemon->worker_count; i++)
        worker_free(daemon->workers[i]);
    if (env->shared_state)
        shared_state_save(env->shared_state, &env->writer);
    shared_state_free(env->shared_state);

    /* The process is about to exit, and a late signal must not change its exit status. */
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, NULL);
    for (size_t i = 0; i < COUNT_OF(daemon->signals); i++) {
        ev_signal_stop(env->loop, &daemon->signals[i]);
        signal(daemon->signals[i].signum, SIG_IGN);
    }
    ev_async_stop(env->loop, &daemon->worker_ended);
    worker_env_finish(env);
    state_dir_close(daemon->state);
    loaded_config_unref(daemon->loaded);
}

bool daemon_run(const struct daemon_options *options, struct loaded_config *loaded, struct problem *problem)
{
    static const int numbers[] = {SIGTERM, SIGINT, SIGHUP};
    struct daemon daemon = {*options, .loaded = loaded, .started_at = clock_now()};
    log_queue_open(log_describe_loss);
    daemon_apply_log_config(&daemon);
    worker_env_init(&daemon.env, 0, 1);
    ev_async_init(&daemon.worker_ended, on_worker_ended);
    ev_async_start(daemon.env.loop, &daemon.worker_ended);
    for (size_t i = 0; i < COUNT_OF(numbers); i++) {
        ev_signal_init(&daemon.signals[i], on_signal, numbers[i]);
        daemon.signals[i].data = &daemon;
        ev_signal_start(daemon.env.loop, &daemon.signals[i]);
    }
    bool ok = start(&daemon, problem);
    if (ok)
        serve(&daemon);
    clean_up(&daemon);
    return ok;
}
