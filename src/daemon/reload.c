#include "weir/daemon/daemon.h"

static bool needs_restart(const struct node *map, const char *key, struct problem *problem)
{
    const struct node *value = node_get(map, key);
    return FAIL_AT(problem, (value ? value : map)->place, "changing '%s' needs a restart", key);
}

static bool check_fixed_settings(const struct config *running, const struct config *next,
                                 struct problem *problem)
{
    const struct url *http = running->admin.http, *next_http = next->admin.http;
    if (running->workers != next->workers)
        return needs_restart(next->root, "workers", problem);
    if (!text_equal(running->user.name, next->user.name))
        return needs_restart(next->root, "user", problem);
    if (!text_equal(running->state_dir.path, next->state_dir.path))
        return needs_restart(next->root, "state_dir", problem);
    if (!text_equal(running->admin.socket.path, next->admin.socket.path) ||
        (http && next_http ? !url_equal(http, next_http) : http != next_http))
        return needs_restart(next->root, "admin", problem);
    return true;
}

/* Without a disk queue, the former outlet drains beside the new one. With one, both would need its folder. */
static bool check_outlet(const struct outlet *outlet, const struct config *next, struct problem *problem)
{
    for (const struct output_config *output = next->outputs; output < next->outputs + next->output_count;
         output++) {
        const char *key = output->queue.disk && outlet->quota.disk && outlet_is(outlet, output)
                              ? outlet_shape_difference(outlet, output)
                              : NULL;
        const struct node *value = key ? node_get(output->named.node, key) : NULL;
        if (key)
            return FAIL_AT(problem, (value ? value : output->named.node)->place,
                           "changing '%s' of an output with a disk queue needs a restart", key);
    }
    return true;
}

static bool check_outputs(const struct daemon *daemon, const struct config *next, struct problem *problem)
{
    for (size_t w = 0; w < daemon->worker_count; w++) {
        for (size_t i = 0; i < daemon->setup->config->output_count; i++)
            if (!check_outlet(daemon->workers[w]->wiring.outlets[i], next, problem))
                return false;
        LIST_EACH (outlet, &daemon->workers[w]->leaving, struct outlet, node)
            if (!check_outlet(outlet, next, problem))
                return false;
    }
    const struct collector_config *lone =
        daemon->worker_count > 1 ? setup_find_single_loop_collector(next) : NULL;
    return !lone || FAIL_AT(problem, lone->node->place,
                            "%s uses usrsctp, which needs a restart with 'workers: 1'", lone->url.text);
}

static bool apply(struct daemon *daemon, struct setup *setup, struct problem *problem)
{
    if (!check_fixed_settings(daemon->setup->config, setup->config, problem) ||

        !setup_prepare_links(setup, &(bool){false}, problem) ||
        !change_prepare_folders(daemon, setup->config, problem))
        return false;
    daemon_hold(daemon);
    struct change *change = change_new(daemon, setup);
    bool ok = check_outputs(daemon, setup->config, problem) && change_bind(change, problem);
    if (ok)
        change_commit(change);
    else
        change_abandon(change);
    daemon_release(daemon);
    return ok;
}

static enum reload_result reload(struct daemon *daemon, struct problem *problem)
{
    if (daemon->stopping) {
        problem_set(problem, "weir is stopping");
        return RELOAD_FAILED;
    }
    struct setup *setup = setup_load(daemon->options.source, problem);
    if (!setup)
        return RELOAD_BAD_FILE;
    if (!apply(daemon, setup, problem)) {
        setup_unref(setup);
        return RELOAD_FAILED;
    }
    setup_unref(daemon->setup);
    daemon->setup = setup;
    daemon_adopt_log(daemon);
    return RELOAD_DONE;
}

enum reload_result daemon_reload(struct daemon *daemon)
{
    struct reload_history *history = &daemon->reloads;
    struct problem problem = {0};
    bool tells = !daemon->stopping;
    if (tells)
        service_notify_reloading();
    enum reload_result result = reload(daemon, &problem);
    history->at = clock_now().mono;
    history->error = result == RELOAD_DONE ? (struct problem){0} : problem;
    ++*(result == RELOAD_DONE ? &history->succeeded : &history->failed);
    if (result == RELOAD_DONE)
        log_info("reloaded the configuration");
    else
        log_error("reload refused, so nothing has changed: %s", problem.text);
    if (tells)
        service_notify("READY=1");
    return result;
}
