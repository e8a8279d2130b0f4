/* Moves a worker from one configuration to the next. Nothing here can fail. */
#include "weir/base/files.h"
#include "weir/daemon/status/totals.h"
#include "daemon/worker/worker.h"

void worker_config_free(struct worker_config *worker_config)
{
    router_free(worker_config->router);
    loaded_config_unref(worker_config->loaded);
    arena_free(&worker_config->arena);
    *worker_config = (struct worker_config){0};
}

void worker_catch_up(struct worker *worker, mono_ms duration)
{
    if (!worker->former.loaded)
        return;
    mono_ms until = clock_now().mono + duration;
    for (size_t i = 0; i < worker->worker_config.loaded->config->listener_count; i++)
        while (listener_catch_up(worker->worker_config.listeners[i]))
            if ((worker->env.now = clock_now()).mono > until)
                return;
    worker_config_free(&worker->former);
}

size_t worker_find_new_index(const struct worker *worker, const struct worker_output *worker_output)
{
    const struct config *config = worker->worker_config.loaded->config;
    for (size_t i = 0; i < config->output_count; i++) {
        const struct output_config *each = &config->outputs[i];
        bool changed_mode = !worker_output->own_collector != !output_own_collector(each);
        if (worker_output_is(worker_output, each) ||
            (changed_mode && strcmp(worker_output->name, each->named.name) == 0))
            return i;
    }
    return NO_NEW_INDEX;
}

void worker_remove_output(struct worker *worker, struct worker_output *worker_output)
{
    size_t new_index = worker_find_new_index(worker, worker_output);
    struct queue_status own = {0};
    output_finish(worker_output->output, worker->env.now);
    for (size_t i = 0; i < worker->worker_config.loaded->config->listener_count; i++)
        commit_tracker_forget_output(listener_commit_tracker(worker->worker_config.listeners[i]),
                                     worker_output->output);
    worker_output_add_status(
        worker_output,
        new_index == NO_NEW_INDEX ? &own : &worker->worker_config.worker_outputs[new_index]->past, false);
    if (new_index == NO_NEW_INDEX)
        totals_log_queue(worker_output->name, worker_output->own_collector, &own);
    buffer_free(&own.collectors);
    worker_output_free(worker_output);
}

static struct worker_output *find_leaving(const struct worker *worker, const struct output_config *config,
                                          size_t folder)
{
    LIST_EACH (worker_output, &worker->leaving, struct worker_output, node)
        if (worker_output->folder == folder && worker_output_is(worker_output, config) &&
            !worker_output_changed_fixed_setting(worker_output, config))
            return worker_output;
    return NULL;
}

static bool holds_files(const char *folder)
{
    struct buffer names = {0};
    bool found = !folder_list(folder, &names) && names.len;
    buffer_free(&names);
    return found;
}

/* One that an earlier reload sent away is called back. The folders of workers that there no longer are get
 * outlets too, which only drain. */
static struct worker_output *get_worker_output(struct worker *worker, const struct loaded_config *loaded,
                                               const struct output_config *config)
{
    struct worker_env *env = &worker->env;
    for (size_t folder = env->index + env->count; config->queue.disk && folder < WORKERS_MAX;
         folder += env->count)
        if (!find_leaving(worker, config, folder) &&
            holds_files(state_dir_queue(env->state, config, folder).text))
            list_append(&worker->leaving, &worker_output_new(env, loaded, config, folder)->node);
    struct worker_output *worker_output = find_leaving(worker, config, env->index);
    if (!worker_output)
        return worker_output_new(env, loaded, config, env->index);
    list_remove(&worker_output->node);
    worker_output_update(worker_output, loaded, config);
    return worker_output;
}

static void take_worker_outputs(struct worker *worker, struct worker_config *next, size_t *new_indices)
{
    const struct config *config = next->loaded->config;
    const struct worker_config *present = &worker->worker_config;
    size_t present_count = present->loaded ? present->loaded->config->output_count : 0;
    for (size_t i = 0; i < present_count; i++) {
        struct worker_output *worker_output = present->worker_outputs[i];
        new_indices[i] = NO_NEW_INDEX;
        for (size_t j = 0; j < config->output_count; j++)
            if (worker_output_is(worker_output, &config->outputs[j]) &&
                !worker_output_changed_fixed_setting(worker_output, &config->outputs[j]))
                next->worker_outputs[new_indices[i] = j] = worker_output;
    }
    for (size_t j = 0; j < config->output_count; j++) {
        if (next->worker_outputs[j])
            worker_output_update(next->worker_outputs[j], next->loaded, &config->outputs[j]);
        else
            next->worker_outputs[j] = get_worker_output(worker, next->loaded, &config->outputs[j]);
        next->outputs[j] = next->worker_outputs[j]->output;
    }
    for (size_t i = 0; i < present_count; i++)
        if (new_indices[i] == NO_NEW_INDEX)
            list_append(&worker->leaving, &present->worker_outputs[i]->node);
}

/* A mirror's queue is for its own collector alone; any other, for all of the output's. */
static struct collector_list collectors_for(const struct worker_output *worker_output,
                                            const struct config *config, size_t new_index)
{
    struct collector_list all = config->outputs[new_index].collectors;
    if (!worker_output->own_collector) {
        while (++new_index < config->output_count && config->outputs[new_index].is_copy)
            all.count++;
        return all;
    }
    for (size_t i = 0; i < all.count; i++)
        if (strcmp(all.items[i].url.text, worker_output->own_collector) == 0)
            return (struct collector_list){&all.items[i], 1};
    return (struct collector_list){0};
}

/* Records that the operator still wants at that output wait for its present collectors, for as long as it
 * takes. */
static void set_terms(struct worker *worker, struct worker_output *worker_output)
{
    const struct loaded_config *loaded = worker->worker_config.loaded;
    size_t new_index = worker_find_new_index(worker, worker_output);
    struct output_config terms = {0};
    if (new_index != NO_NEW_INDEX) {
        terms = loaded->config->outputs[new_index];
        terms.collectors = collectors_for(worker_output, loaded->config, new_index);
    }
    if (terms.collectors.count && worker_output_can_follow(worker_output, &terms))
        worker_output_update(worker_output, loaded, &terms);
    else
        worker_output_start_leaving(worker_output, loaded);
}

static void free_other_listeners(const struct worker_config *present, const struct worker_config *next)
{
    for (size_t i = 0; i < present->loaded->config->listener_count; i++) {
        size_t place = 0;
        while (place < next->loaded->config->listener_count &&
               next->listeners[place] != present->listeners[i])
            place++;
        if (place == next->loaded->config->listener_count)
            listener_free(present->listeners[i]);
    }
}

void worker_apply_config(struct worker *worker, struct loaded_config *loaded,
                         struct listener *const *listeners)
{
    const struct config *config = loaded->config;
    const struct worker_config *present = &worker->worker_config;
    struct worker_config next = {.loaded = loaded_config_ref(loaded)};
    next.listeners = arena_alloc(&next.arena, config->listener_count, sizeof(struct listener *));
    next.worker_outputs = arena_alloc(&next.arena, config->output_count, sizeof(struct worker_output *));
    next.outputs = arena_alloc(&next.arena, config->output_count, sizeof(struct output *));
    memcpy(next.listeners, listeners, config->listener_count * sizeof(struct listener *));
    size_t *new_indices = arena_alloc(
        &next.arena, present->loaded ? present->loaded->config->output_count : 0, sizeof *new_indices);
    if (present->loaded) {
        free_other_listeners(present, &next);
        router_flush(present->router, MONO_NEVER);
    }
    take_worker_outputs(worker, &next, new_indices);
    next.router = router_new(config, next.outputs, &worker->env.now);
    if (present->loaded)
        router_replace(next.router, present->router, new_indices);
    worker->former = worker->worker_config;
    worker->worker_config = next;
    tap_point_connect(&worker->taps, next.router, config);
    for (size_t i = 0; i < config->listener_count; i++) {
        commit_tracker_follow(listener_commit_tracker(next.listeners[i]),
                              url_is(&config->listeners[i].url, SCHEME_BROKER) ? next.router : NULL, i,
                              worker->env.now);
        listener_configure(next.listeners[i], loaded, &config->listeners[i], router_sink(next.router, i));
    }
    LIST_EACH (worker_output, &worker->leaving, struct worker_output, node)
        set_terms(worker, worker_output);
}
