/* Moves a worker from one configuration to the next. Nothing here can fail. */
#include "weir/base/files.h"
#include "weir/daemon/totals.h"
#include "weir/daemon/worker.h"

void wiring_free(struct wiring *wiring)
{
    router_free(wiring->router);
    setup_unref(wiring->setup);
    arena_free(&wiring->arena);
    *wiring = (struct wiring){0};
}

void worker_catch_up(struct worker *worker, mono_ms duration)
{
    if (!worker->former.setup)
        return;
    mono_ms until = clock_now().mono + duration;
    for (size_t i = 0; i < worker->wiring.setup->config->listener_count; i++)
        while (listener_catch_up(worker->wiring.listeners[i]))
            if ((worker->place.now = clock_now()).mono > until)
                return;
    wiring_free(&worker->former);
}

size_t worker_find_heir(const struct worker *worker, const struct outlet *outlet)
{
    const struct config *config = worker->wiring.setup->config;
    for (size_t i = 0; i < config->output_count; i++)
        if (outlet_is(outlet, &config->outputs[i]))
            return i;
    return NO_HEIR;
}

static void end_outlet(struct worker *worker, struct outlet *outlet, struct queue_status *heir)
{
    struct queue_status own = {0};
    output_finish(outlet->output, worker->place.now);
    outlet_add_status(outlet, heir ? heir : &own, false);
    if (!heir)
        totals_log_queue(outlet->name, outlet->own_collector, &own);
    buffer_free(&own.collectors);
    outlet_free(outlet);
}

void worker_dismiss(struct worker *worker, struct outlet *outlet)
{
    size_t heir = worker_find_heir(worker, outlet);
    end_outlet(worker, outlet, heir == NO_HEIR ? NULL : &worker->wiring.outlets[heir]->past);
}

static bool holds_files(const char *folder)
{
    struct buffer names = {0};
    bool found = !folder_list(folder, &names) && names.len;
    buffer_free(&names);
    return found;
}

/* The folders of workers that there no longer are get outlets too, which only drain. */
static struct outlet *make_outlet(struct worker *worker, const struct setup *setup,
                                  const struct output_config *config)
{
    struct workplace *place = &worker->place;
    for (size_t folder = place->index + place->count; config->queue.disk && folder < WORKERS_MAX;
         folder += place->count)
        if (holds_files(state_dir_queue(place->state, config, folder).text))
            list_append(&worker->leaving, &outlet_new(place, setup, config, folder)->node);
    return outlet_new(place, setup, config, place->index);
}

/* An outlet that an earlier reload removed may still be in the folder that a new one needs. */
static void vacate_folders(struct worker *worker, const struct output_config *config)
{
    LIST_EACH (outlet, &worker->leaving, struct outlet, node)
        if (config->queue.disk && outlet->quota.disk && outlet_is(outlet, config))
            end_outlet(worker, outlet, NULL);
}

static void take_outlets(struct worker *worker, struct wiring *next, size_t *heirs)
{
    const struct config *config = next->setup->config;
    const struct wiring *present = &worker->wiring;
    size_t present_count = present->setup ? present->setup->config->output_count : 0;
    for (size_t i = 0; i < present_count; i++) {
        struct outlet *outlet = present->outlets[i];
        heirs[i] = NO_HEIR;
        for (size_t j = 0; j < config->output_count; j++)
            if (outlet_is(outlet, &config->outputs[j]) &&
                !outlet_shape_difference(outlet, &config->outputs[j]))
                next->outlets[heirs[i] = j] = outlet;
    }
    for (size_t j = 0; j < config->output_count; j++) {
        if (next->outlets[j]) {
            outlet_update(next->outlets[j], next->setup, &config->outputs[j]);
        } else {
            vacate_folders(worker, &config->outputs[j]);
            next->outlets[j] = make_outlet(worker, next->setup, &config->outputs[j]);
        }
        next->outputs[j] = next->outlets[j]->output;
    }
    for (size_t i = 0; i < present_count; i++)
        if (heirs[i] == NO_HEIR)
            list_append(&worker->leaving, &present->outlets[i]->node);
}

/* Records that the operator still wants at that output wait for as long as it takes. */
static void set_terms(struct worker *worker, struct outlet *outlet)
{
    const struct setup *setup = worker->wiring.setup;
    const struct config *config = setup->config;
    bool wanted = false;
    for (const struct output_config *each = config->outputs; each < config->outputs + config->output_count;
         each++) {
        bool same = outlet_is(outlet, each);
        wanted |= same || (strcmp(outlet->name, each->named.name) == 0 &&
                           !outlet->own_collector != !output_own_collector(each));
        if (same && !outlet_shape_difference(outlet, each))
            outlet_update(outlet, setup, each);
    }
    if (wanted || outlet->leave_by != MONO_NEVER)
        return;
    outlet->leave_by = worker->place.now.mono + config->shutdown_timeout;
    output_hurry(outlet->output, worker->place.now, config->shutdown_timeout);
}

static void free_other_listeners(const struct wiring *present, const struct wiring *next)
{
    for (size_t i = 0; i < present->setup->config->listener_count; i++) {
        size_t place = 0;
        while (place < next->setup->config->listener_count && next->listeners[place] != present->listeners[i])
            place++;
        if (place == next->setup->config->listener_count)
            listener_free(present->listeners[i]);
    }
}

void worker_rewire(struct worker *worker, struct setup *setup, struct listener *const *listeners)
{
    const struct config *config = setup->config;
    const struct wiring *present = &worker->wiring;
    struct wiring next = {.setup = setup_ref(setup)};
    next.listeners = arena_alloc(&next.arena, config->listener_count, sizeof(struct listener *));
    next.outlets = arena_alloc(&next.arena, config->output_count, sizeof(struct outlet *));
    next.outputs = arena_alloc(&next.arena, config->output_count, sizeof(struct output *));
    memcpy(next.listeners, listeners, config->listener_count * sizeof(struct listener *));
    size_t *heirs =
        arena_alloc(&next.arena, present->setup ? present->setup->config->output_count : 0, sizeof *heirs);
    if (present->setup) {
        free_other_listeners(present, &next);
        router_flush(present->router, MONO_NEVER);
    }
    take_outlets(worker, &next, heirs);
    next.router = router_new(config, next.outputs, &worker->place.now);
    if (present->setup)
        router_succeed(next.router, present->router, heirs);
    worker->former = worker->wiring;
    worker->wiring = next;
    tap_point_connect(&worker->taps, next.router, config);
    for (size_t i = 0; i < config->listener_count; i++)
        listener_configure(next.listeners[i], setup, &config->listeners[i], router_sink(next.router, i));
    LIST_EACH (outlet, &worker->leaving, struct outlet, node)
        set_terms(worker, outlet);
}
