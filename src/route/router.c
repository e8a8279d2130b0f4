/* Makes and frees the router, and answers questions about it. dispatch.c moves the records. */
#include "weir/route/router.h"

#include "route/export/aggregation.h"
#include "route/router_state.h"

static void add_route_without_steps(struct router *router, size_t output)
{
    struct route *route = arena_alloc(&router->arena, 1, sizeof *route);
    route->to = (struct index_list){arena_alloc(&router->arena, 1, sizeof(size_t)), 1};
    route->to.items[0] = output;
    route_state_init(&router->without_steps[output], route, &router->arena);
}

struct router *router_new(const struct config *config, struct output *const *outputs,
                          const struct instant *now)
{
    struct arena first = {0};
    struct router *router = arena_alloc(&first, 1, sizeof *router);
    *router = (struct router){
        .arena = first, .config = config, .outputs = outputs, .now = now, .flush_at = MONO_NEVER};
    struct arena *arena = &router->arena;
    router->inputs = arena_alloc(arena, config->listener_count, sizeof *router->inputs);
    router->routes = arena_alloc(arena, config->route_count, sizeof *router->routes);
    router->route_states = arena_alloc(arena, config->route_count, sizeof *router->route_states);
    router->aggregators = arena_alloc(arena, config->route_count, sizeof(struct route_aggregator *));
    router->taken = arena_alloc(arena, config->output_count, sizeof *router->taken);
    router->without_steps = arena_alloc(arena, config->output_count, sizeof *router->without_steps);
    for (size_t i = 0; i < config->listener_count; i++)
        router->inputs[i] = (struct route_input){.router = router, .listener = i};
    for (size_t i = 0; i < config->output_count; i++)
        add_route_without_steps(router, i);
    for (size_t i = 0; i < config->route_count; i++) {
        route_state_init(&router->route_states[i], &config->routes[i], arena);
        if (router->route_states[i].aggregates_at < config->routes[i].step_count)
            route_aggregator_add(router, i);
    }
    return router;
}

void router_free(struct router *router)
{
    if (!router)
        return;
    for (size_t i = 0; i < router->config->route_count; i++) {
        route_aggregator_free(router, i);
        route_state_free(&router->route_states[i]);
    }
    struct arena arena = router->arena;
    buffer_free(&router->scratch);
    buffer_free(&router->stamped);
    rate_cache_free(&router->rate_cache);
    arena_free(&arena);
}

void router_watch(struct router *router, struct router_watcher watcher)
{
    router->watcher = watcher;
}

mono_ms router_deadline(const struct router *router)
{
    return router->flush_at;
}

void router_list_outputs(const struct router *router, size_t listener, struct buffer *out)
{
    const struct config *config = router->config;
    memset(router->taken, 0, config->output_count * sizeof *router->taken);
    for (const struct route *route = config->routes; route < config->routes + config->route_count; route++)
        for (size_t slot = 0; slot < route->to.count && route_listens_to(route, listener); slot++)
            if (!router->taken[route->to.items[slot]]++)
                buffer_put(out, &router->outputs[route->to.items[slot]], sizeof(struct output *));
}

const struct route_counters *router_route_counters(const struct router *router, size_t route)
{
    return &router->routes[route];
}
