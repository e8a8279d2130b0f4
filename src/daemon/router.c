#include "weir/daemon/binding.h"

#include <stdlib.h>

struct router *router_new(const struct config *config, struct output *const *outputs,
                          const struct instant *now)
{
    struct arena arena = {0};
    struct router *router = arena_alloc(&arena, 1, sizeof *router);
    *router = (struct router){
        .config = config,
        .outputs = outputs,
        .now = now,
        .entrances = arena_alloc(&arena, config->listener_count, sizeof *router->entrances),
        .routes = arena_alloc(&arena, config->route_count, sizeof *router->routes),
        .taken = arena_alloc(&arena, config->output_count, sizeof *router->taken),
        .untouched = arena_alloc(&arena, config->output_count, sizeof *router->untouched),
    };
    for (size_t i = 0; i < config->listener_count; i++)
        router->entrances[i] = (struct entrance){.router = router, .listener = i};
    for (size_t i = 0; i < config->output_count; i++) {
        router->untouched[i].to = (struct index_list){arena_alloc(&arena, 1, sizeof(size_t)), 1};
        router->untouched[i].to.items[0] = i;
    }
    router->arena = arena;
    return router;
}

void router_free(struct router *router)
{
    if (!router)
        return;
    struct arena arena = router->arena;
    buffer_free(&router->scratch);
    arena_free(&arena);
}

const struct route_counters *router_route_counters(const struct router *router, size_t route)
{
    return &router->routes[route];
}

uint64_t router_unrouted(const struct router *router, size_t listener, enum record_kind kind)
{
    return router->entrances[listener].unrouted[kind];
}

void passage_refuse(const struct passage *passage, enum drop reason, size_t count)
{
    struct router *router = passage->entrance->router;
    size_t output = passage->form->route->to.items[passage->slot];
    const struct feed *feed = feed_get(router, passage->source->domain, output);
    output_refuse(router->outputs[output], feed ? feed->domain : NULL, layout_kind(passage->source->layout),
                  reason, count, router->now->mono);
}

void passage_push(const struct passage *passage, struct bytes records, size_t count)
{
    uint8_t *to = output_push(passage->format, records.len, count, *passage->entrance->router->now);
    if (to)
        memcpy(to, records.data, records.len);
}

/* Such as a checksum of the message (RFC 5655), which re-export would make a lie. */
static bool is_about_message(const struct layout *layout)
{
    element_id scope = layout->scope_count ? layout->fields[0].element : 0;
    return scope == IE_messageScope || scope == IE_sessionScope;
}

static void pass(struct passage *passage, const struct batch *batch, uint64_t mask)
{
    struct router *router = passage->entrance->router;
    struct form *form = passage->form;
    size_t count = mask_count(mask);
    if (is_about_message(batch->layout)) {
        passage_refuse(passage, DROP_ABOUT_MESSAGE, count);
    } else if (!form_compile(form, passage->source, false) ||
               (form->recipe &&
                !(passage->format = form_format(router, form, passage->source, passage->slot)))) {
        passage_refuse(passage, DROP_NO_ROOM, count);
    } else if (!form->recipe) {
        passage_refuse(passage, DROP_NO_FIELDS, count);
    } else if (!form->recipe->sized || form->has_references || form->may_hide_ids) {
        pass_with_references(passage, batch, mask);
    } else {
        uint8_t *to =
            output_push(passage->format, recipe_size(form->recipe, batch, mask), count, *router->now);
        if (to)
            recipe_write(form->recipe, batch, mask, NULL, to);
    }
}

/* The first route that selects a record for an output decides its form there. */
static void pass_to_outputs(const struct entrance *entrance, struct in_template *source, struct form *form,
                            const struct batch *batch, uint64_t mask)
{
    const struct index_list *to = &form->route->to;
    for (size_t slot = 0; slot < to->count; slot++) {
        uint64_t *taken = &entrance->router->taken[to->items[slot]], fresh = mask & ~*taken;
        *taken |= mask;
        if (fresh)
            pass(&(struct passage){.entrance = entrance, .source = source, .form = form, .slot = slot}, batch,
                 fresh);
    }
}

static void route_records(void *owner, struct in_template *source, const struct batch *batch, bool derived)
{
    struct entrance *entrance = owner;
    struct router *router = entrance->router;
    struct binding *binding = binding_get(entrance, source);
    bool flows = layout_kind(batch->layout) == KIND_FLOW;
    uint64_t visible = batch_all(batch), unrouted = visible;
    memset(router->taken, 0, router->config->output_count * sizeof *router->taken);

    for (size_t i = 0; binding && i < binding->lane_count && visible; i++) {
        struct lane *lane = &binding->lanes[i];
        uint64_t mask = flows ? matcher_run(&lane->matcher, batch, visible) : visible;
        struct route_counters *counters = &router->routes[lane->form.route - router->config->routes];
        unrouted &= ~mask;
        if (lane->form.route->drop)
            visible &= ~mask;
        if (flows)
            *(lane->form.route->drop ? &counters->hidden : &counters->passed) += mask_count(mask);
        pass_to_outputs(entrance, source, &lane->form, batch, mask);
    }
    if (!derived)
        entrance->unrouted[layout_kind(batch->layout)] += mask_count(unrouted);
}

struct ingest_sink router_sink(struct router *router, size_t listener)
{
    return (struct ingest_sink){route_records, binding_template_gone, binding_domain_gone,
                                &router->entrances[listener]};
}
