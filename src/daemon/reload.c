/* Reads the configuration again, refuses changes that need a restart, and applies the rest through a
 * config_change. */
#include "daemon/reload.h"

#include "daemon/config_change.h"
#include "daemon/daemon_state.h"
#include "daemon/service_manager.h"
#include "daemon/worker/worker.h"
#include "daemon/worker/worker_output.h"

static bool fail_needs_restart(const struct node *map, const char *key, struct problem *problem)
{
    const struct node *value = node_get(map, key);
    return FAIL_AT(problem, (value ? value : map)->place, "changing '%s' needs a restart", key);
}

/* Refuses a change of the top-level keys that only take effect at the start. */
static bool check_fixed_settings(const struct config *running, const struct config *next,
                                 struct problem *problem)
{
    const struct url *http = running->admin.http, *next_http = next->admin.http;
    if (running->workers != next->workers)
        return fail_needs_restart(next->root, "workers", problem);
    if (!text_equal(running->user.name, next->user.name))
        return fail_needs_restart(next->root, "user", problem);
    if (!text_equal(running->state_dir.path, next->state_dir.path))
        return fail_needs_restart(next->root, "state_dir", problem);
    if (!text_equal(running->admin.socket.path, next->admin.socket.path) ||
        (http && next_http ? !url_equal(http, next_http) : http != next_http))
        return fail_needs_restart(next->root, "admin", problem);
    return true;
}

/* Refuses to change a fixed setting of an output with a disk queue. After such a change the old queue drains
 * beside the new one, and both would need the same folder. */
static bool check_worker_output(const struct worker_output *worker_output, const struct config *next,
                                struct problem *problem)
{
    for (const struct output_config *output = next->outputs; output < next->outputs + next->output_count;
         output++) {
        const char *key = output->queue.disk && worker_output->quota.disk &&
                                  worker_output_has_name_of(worker_output, output)
                              ? worker_output_changed_fixed_setting(worker_output, output)
                              : NULL;
        const struct node *value = key ? node_get(output->named.node, key) : NULL;
        if (key)
            return FAIL_AT(problem, (value ? value : output->named.node)->place,
                           "changing '%s' of an output with a disk queue needs a restart", key);
    }
    return true;
}

/* Checks the running and the leaving outputs against `next`. The workers must be held. */
static bool check_outputs(const struct daemon *daemon, const struct config *next, struct problem *problem)
{
    for (size_t w = 0; w < daemon->worker_count; w++) {
        for (size_t i = 0; i < daemon->loaded->config->output_count; i++)
            if (!check_worker_output(daemon->workers[w]->current.worker_outputs[i], next, problem))
                return false;
        LIST_EACH (worker_output, &daemon->workers[w]->leaving, struct worker_output, node)
            if (!check_worker_output(worker_output, next, problem))
                return false;
    }
    const struct collector_config *single_loop =
        daemon->worker_count > 1 ? config_find_single_loop_collector(next) : NULL;
    return !single_loop ||
           FAIL_AT(problem, single_loop->node->place,
                   "%s uses usrsctp, which needs a restart with 'workers: 1'", single_loop->url.text);
}

/* The checks that need no worker come first, so that records are held up as briefly as possible. */
static bool check_and_apply(struct daemon *daemon, struct loaded_config *loaded, struct problem *problem)
{
    if (!check_fixed_settings(daemon->loaded->config, loaded->config, problem) ||
        !loaded_config_prepare_links(loaded, &(bool){false}, problem) ||
        !config_change_prepare_folders(daemon, loaded->config, problem))
        return false;
    daemon_hold(daemon);
    struct config_change *change = config_change_new(daemon, loaded);
    bool ok = check_outputs(daemon, loaded->config, problem) && config_change_bind(change, problem);
    if (ok)
        config_change_commit(change);
    else
        config_change_abandon(change);
    daemon_release(daemon);
    return ok;
}

static enum reload_result reload(struct daemon *daemon, struct problem *problem)
{
    if (daemon->stopping) {
        problem_set(problem, "weir is stopping");
        return RELOAD_FAILED;
    }
    struct loaded_config *loaded = loaded_config_read(daemon->options.source, problem);
    if (!loaded)
        return RELOAD_BAD_FILE;
    if (!check_and_apply(daemon, loaded, problem)) {
        loaded_config_unref(loaded);
        return RELOAD_FAILED;
    }
    loaded_config_unref(daemon->loaded);
    daemon->loaded = loaded;
    daemon_apply_log_config(daemon);
    return RELOAD_DONE;
}

enum reload_result daemon_reload(struct daemon *daemon)
{
    struct reload_history *history = &daemon->reloads;
    struct problem problem = {0};
    bool notifies = !daemon->stopping;
    if (notifies)
        service_notify_reloading();
    enum reload_result result = reload(daemon, &problem);
    history->at = clock_now().mono;
    history->error = result == RELOAD_DONE ? (struct problem){0} : problem;
    ++*(result == RELOAD_DONE ? &history->succeeded : &history->failed);
    if (result == RELOAD_DONE)
        log_info("reloaded the configuration");
    else
        log_error("reload refused, so nothing has changed: %s", problem.text);
    if (notifies)
        service_notify("READY=1");
    return result;
}
