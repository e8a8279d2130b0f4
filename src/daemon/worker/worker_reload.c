/* Moves a worker from one configuration to the next. Nothing here can fail. */
#include "weir/base/files.h"
#include "weir/daemon/status/totals.h"
#include "weir/daemon/worker/worker.h"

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
    for (size_t i = 0; i < config->output_count; i++) {
        const struct output_config *each = &config->outputs[i];
        bool changed_mode = !outlet->own_collector != !output_own_collector(each);
        if (outlet_is(outlet, each) || (changed_mode && strcmp(outlet->name, each->named.name) == 0))
            return i;
    }
    return NO_HEIR;
}

void worker_dismiss(struct worker *worker, struct outlet *outlet)
{
    size_t heir = worker_find_heir(worker, outlet);
    struct queue_status own = {0};
    output_finish(outlet->output, worker->place.now);
    for (size_t i = 0; i < worker->wiring.setup->config->listener_count; i++)
        custody_let_go(listener_custody(worker->wiring.listeners[i]), outlet->output);
    outlet_add_status(outlet, heir == NO_HEIR ? &own : &worker->wiring.outlets[heir]->past, false);
    if (heir == NO_HEIR)
        totals_log_queue(outlet->name, outlet->own_collector, &own);
    buffer_free(&own.collectors);
    outlet_free(outlet);
}

static struct outlet *find_leaving(const struct worker *worker, const struct output_config *config,
                                   size_t folder)
{
    LIST_EACH (outlet, &worker->leaving, struct outlet, node)
        if (outlet->folder == folder && outlet_is(outlet, config) && !outlet_shape_difference(outlet, config))
            return outlet;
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
static struct outlet *get_outlet(struct worker *worker, const struct setup *setup,
                                 const struct output_config *config)
{
    struct workplace *place = &worker->place;
    for (size_t folder = place->index + place->count; config->queue.disk && folder < WORKERS_MAX;
         folder += place->count)
        if (!find_leaving(worker, config, folder) &&
            holds_files(state_dir_queue(place->state, config, folder).text))
            list_append(&worker->leaving, &outlet_new(place, setup, config, folder)->node);
    struct outlet *outlet = find_leaving(worker, config, place->index);
    if (!outlet)
        return outlet_new(place, setup, config, place->index);
    list_remove(&outlet->node);
    outlet_update(outlet, setup, config);
    return outlet;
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
        if (next->outlets[j])
            outlet_update(next->outlets[j], next->setup, &config->outputs[j]);
        else
            next->outlets[j] = get_outlet(worker, next->setup, &config->outputs[j]);
        next->outputs[j] = next->outlets[j]->output;
    }
    for (size_t i = 0; i < present_count; i++)
        if (heirs[i] == NO_HEIR)
            list_append(&worker->leaving, &present->outlets[i]->node);
}

/* A mirror's queue is for its own collector alone; any other, for all of the output's. */
static struct collector_list collectors_for(const struct outlet *outlet, const struct config *config,
                                            size_t heir)
{
    struct collector_list all = config->outputs[heir].collectors;
    if (!outlet->own_collector) {
        while (++heir < config->output_count && config->outputs[heir].is_copy)
            all.count++;
        return all;
    }
    for (size_t i = 0; i < all.count; i++)
        if (strcmp(all.items[i].url.text, outlet->own_collector) == 0)
            return (struct collector_list){&all.items[i], 1};
    return (struct collector_list){0};
}

/* Records that the operator still wants at that output wait for its present collectors, for as long as it
 * takes. */
static void set_terms(struct worker *worker, struct outlet *outlet)
{
    const struct setup *setup = worker->wiring.setup;
    size_t heir = worker_find_heir(worker, outlet);
    struct output_config terms = {0};
    if (heir != NO_HEIR) {
        terms = setup->config->outputs[heir];
        terms.collectors = collectors_for(outlet, setup->config, heir);
    }
    if (terms.collectors.count && outlet_can_follow(outlet, &terms))
        outlet_update(outlet, setup, &terms);
    else
        outlet_wind_up(outlet, setup);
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
    for (size_t i = 0; i < config->listener_count; i++) {
        custody_follow(listener_custody(next.listeners[i]),
                       url_is(&config->listeners[i].url, SCHEME_TOPIC) ? next.router : NULL, i,
                       worker->place.now);
        listener_configure(next.listeners[i], setup, &config->listeners[i], router_sink(next.router, i));
    }
    LIST_EACH (outlet, &worker->leaving, struct outlet, node)
        set_terms(worker, outlet);
}
