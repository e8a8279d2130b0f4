/* Moves a worker's listeners, router and outputs from one configuration to the next. */
#include "daemon/worker/worker_reload.h"

#include "daemon/common/state_dir.h"
#include "daemon/worker/worker_output.h"
#include "weir/base/files.h"
#include "weir/daemon/status/totals.h"
#include "weir/daemon/worker/listener.h"
#include "weir/route/commit_tracker.h"

#include <assert.h>

void worker_config_free(struct worker_config *worker_config)
{
    router_free(worker_config->router);
    loaded_config_unref(worker_config->loaded);
    arena_free(&worker_config->arena);
    *worker_config = (struct worker_config){0};
}

void worker_catch_up(struct worker *worker, mono_ms duration)
{
    if (!worker->previous.loaded)
        return;
    mono_ms until = clock_now().mono + duration;
    for (size_t i = 0; i < worker->current.loaded->config->listener_count; i++)
        while (listener_catch_up(worker->current.listeners[i]))
            if ((worker->env.now = clock_now()).mono > until)
                return;
    worker_config_free(&worker->previous);
}

size_t worker_find_new_index(const struct worker *worker, const struct worker_output *worker_output)
{
    const struct config *config = worker->current.loaded->config;
    for (size_t i = 0; i < config->output_count; i++) {
        const struct output_config *each = &config->outputs[i];
        /* An output that went into or out of mirror mode has other queues, so only its name must match. */
        bool changed_mode = !worker_output->own_collector != !output_own_collector(each);
        if (worker_output_has_name_of(worker_output, each) ||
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
    for (size_t i = 0; i < worker->current.loaded->config->listener_count; i++)
        commit_tracker_forget_output(listener_commit_tracker(worker->current.listeners[i]),
                                     worker_output->output);
    worker_output_add_status(
        worker_output, new_index == NO_NEW_INDEX ? &own : &worker->current.worker_outputs[new_index]->past,
        false);
    if (new_index == NO_NEW_INDEX)
        totals_log_queue(worker_output->name, worker_output->own_collector, &own);
    buffer_free(&own.collectors);
    worker_output_free(worker_output);
}

/* Returns a leaving output that could serve as `config` with this disk queue folder, or NULL. */
static struct worker_output *find_leaving(const struct worker *worker, const struct output_config *config,
                                          size_t folder_index)
{
    LIST_EACH (worker_output, &worker->leaving, struct worker_output, node)
        if (worker_output->folder_index == folder_index && worker_output_has_name_of(worker_output, config) &&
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

/* Returns an output for `config`. It reuses one that an earlier reload left to drain, if that fits.
 *
 * weir may have had more workers before its last start. Each disk queue folder of a worker that no longer
 * exists gets a leaving output, which drains it. */
static struct worker_output *reuse_or_create_output(struct worker *worker, const struct loaded_config *loaded,
                                                    const struct output_config *config)
{
    struct worker_env *env = &worker->env;
    for (size_t folder_index = env->index + env->count; config->queue.disk && folder_index < WORKERS_MAX;
         folder_index += env->count)
        if (!find_leaving(worker, config, folder_index) &&
            holds_files(state_dir_queue(env->state, config, folder_index).text))
            list_append(&worker->leaving, &worker_output_new(env, loaded, config, folder_index)->node);
    struct worker_output *worker_output = find_leaving(worker, config, env->index);
    if (!worker_output)
        return worker_output_new(env, loaded, config, env->index);
    list_remove(&worker_output->node);
    worker_output_update(worker_output, loaded, config);
    return worker_output;
}

/* Fills the outputs of `next`. A running output is kept if its name and fixed settings are unchanged; the
 * others start to leave. `new_indices` gets the new index of each running output, or NO_NEW_INDEX. */
static void assign_outputs(struct worker *worker, struct worker_config *next, size_t *new_indices)
{
    const struct config *config = next->loaded->config;
    const struct worker_config *running = &worker->current;
    size_t running_count = running->loaded ? running->loaded->config->output_count : 0;
    for (size_t i = 0; i < running_count; i++) {
        struct worker_output *worker_output = running->worker_outputs[i];
        new_indices[i] = NO_NEW_INDEX;
        for (size_t j = 0; j < config->output_count; j++)
            if (worker_output_has_name_of(worker_output, &config->outputs[j]) &&
                !worker_output_changed_fixed_setting(worker_output, &config->outputs[j]))
                next->worker_outputs[new_indices[i] = j] = worker_output;
    }
    for (size_t j = 0; j < config->output_count; j++) {
        if (next->worker_outputs[j])
            worker_output_update(next->worker_outputs[j], next->loaded, &config->outputs[j]);
        else
            next->worker_outputs[j] = reuse_or_create_output(worker, next->loaded, &config->outputs[j]);
        next->outputs[j] = next->worker_outputs[j]->output;
    }
    for (size_t i = 0; i < running_count; i++)
        if (new_indices[i] == NO_NEW_INDEX)
            list_append(&worker->leaving, &running->worker_outputs[i]->node);
}

/* Returns the configured collectors that a leaving output may drain to. A mirror's queue may go only to its
 * own collector. Any other queue may go to all collectors of the output, even if that has become a mirror:
 * the collectors of a mirror's queues lie side by side in one array. */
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

/* Decides how a leaving output drains. If the output is still configured and its new collectors can take the
 * records, these wait for them without a time limit. Otherwise they go to the old collectors, for
 * shutdown_timeout. */
static void update_leaving_output(struct worker *worker, struct worker_output *worker_output)
{
    const struct loaded_config *loaded = worker->current.loaded;
    size_t new_index = worker_find_new_index(worker, worker_output);
    struct output_config target = {0};
    if (new_index != NO_NEW_INDEX) {
        target = loaded->config->outputs[new_index];
        target.collectors = collectors_for(worker_output, loaded->config, new_index);
    }
    if (target.collectors.count && worker_output_can_follow(worker_output, &target))
        worker_output_update(worker_output, loaded, &target);
    else
        worker_output_start_leaving(worker_output, loaded);
}

static void free_removed_listeners(const struct worker_config *running, const struct worker_config *next)
{
    for (size_t i = 0; i < running->loaded->config->listener_count; i++) {
        size_t place = 0;
        while (place < next->loaded->config->listener_count &&
               next->listeners[place] != running->listeners[i])
            place++;
        if (place == next->loaded->config->listener_count)
            listener_free(running->listeners[i]);
    }
}

void worker_apply_config(struct worker *worker, struct loaded_config *loaded,
                         struct listener *const *listeners)
{
    assert(!worker->started || worker->hold_wanted);
    assert(!worker->previous.loaded);
    const struct config *config = loaded->config;
    const struct worker_config *running = &worker->current;
    struct worker_config next = {.loaded = loaded_config_ref(loaded)};
    next.listeners = arena_alloc(&next.arena, config->listener_count, sizeof(struct listener *));
    next.worker_outputs = arena_alloc(&next.arena, config->output_count, sizeof(struct worker_output *));
    next.outputs = arena_alloc(&next.arena, config->output_count, sizeof(struct output *));
    memcpy(next.listeners, listeners, config->listener_count * sizeof(struct listener *));
    size_t *new_indices = arena_alloc(
        &next.arena, running->loaded ? running->loaded->config->output_count : 0, sizeof *new_indices);
    if (running->loaded) {
        free_removed_listeners(running, &next);
        router_flush(running->router, MONO_NEVER);
    }
    assign_outputs(worker, &next, new_indices);
    next.router = router_new(config, next.outputs, &worker->env.now);
    if (running->loaded)
        router_replace(next.router, running->router, new_indices);
    worker->previous = worker->current;
    worker->current = next;
    tap_point_connect(&worker->taps, next.router, config);
    const struct exporter_counters *former_counters = worker->env.exporter_counters;
    worker->env.exporter_counters =
        arena_alloc(&worker->current.arena, config->exporters.count, sizeof(struct exporter_counters));
    for (size_t i = 0; i < config->listener_count; i++) {
        commit_tracker_follow(listener_commit_tracker(next.listeners[i]),
                              url_is(&config->listeners[i].url, SCHEME_BROKER) ? next.router : NULL, i,
                              worker->env.now);
        listener_configure(next.listeners[i], loaded, &config->listeners[i], router_sink(next.router, i));
    }
    /* This comes after the listeners, because the sessions that they end still add to the former counters. */
    if (worker->previous.loaded)
        exporter_counters_add(worker->env.exporter_counters, &config->exporters, former_counters,
                              &worker->previous.loaded->config->exporters);
    LIST_EACH (worker_output, &worker->leaving, struct worker_output, node)
        update_leaving_output(worker, worker_output);
}
