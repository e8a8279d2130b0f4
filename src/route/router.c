#include "route/template_routes.h"

#include <stdlib.h>

static void add_untouched_route(struct router *router, size_t output)
{
    struct route *route = arena_alloc(&router->arena, 1, sizeof *route);
    route->to = (struct index_list){arena_alloc(&router->arena, 1, sizeof(size_t)), 1};
    route->to.items[0] = output;
    runner_init(&router->untouched[output], route, &router->arena);
}

struct router *router_new(const struct config *config, struct output *const *outputs,
                          const struct instant *now)
{
    struct arena first = {0};
    struct router *router = arena_alloc(&first, 1, sizeof *router);
    *router = (struct router){
        .arena = first, .config = config, .outputs = outputs, .now = now, .flush_at = MONO_NEVER};
    struct arena *arena = &router->arena;
    router->entrances = arena_alloc(arena, config->listener_count, sizeof *router->entrances);
    router->routes = arena_alloc(arena, config->route_count, sizeof *router->routes);
    router->runners = arena_alloc(arena, config->route_count, sizeof *router->runners);
    router->pools = arena_alloc(arena, config->route_count, sizeof(struct pool *));
    router->taken = arena_alloc(arena, config->output_count, sizeof *router->taken);
    router->untouched = arena_alloc(arena, config->output_count, sizeof *router->untouched);
    for (size_t i = 0; i < config->listener_count; i++)
        router->entrances[i] = (struct entrance){.router = router, .listener = i};
    for (size_t i = 0; i < config->output_count; i++)
        add_untouched_route(router, i);
    for (size_t i = 0; i < config->route_count; i++) {
        runner_init(&router->runners[i], &config->routes[i], arena);
        if (router->runners[i].aggregates_at < config->routes[i].step_count)
            pools_add(router, i);
    }
    return router;
}

void router_free(struct router *router)
{
    if (!router)
        return;
    for (size_t i = 0; i < router->config->route_count; i++) {
        pools_free(router, i);
        runner_free(&router->runners[i]);
    }
    struct arena arena = router->arena;
    buffer_free(&router->scratch);
    buffer_free(&router->restated);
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

void passage_refuse(const struct passage *passage, enum drop reason, size_t count)
{
    struct router *router = passage->entrance->router;
    const struct feed *feed = passage->form->compiled ? passage_feed(passage) : NULL;
    if (!router->restating)
        output_refuse(router->outputs[passage->delivery.output], feed ? feed->domain : NULL,
                      layout_kind(passage->source->layout), reason, count, router->now->mono);
}

static void show(const struct delivery *delivery, struct bytes records)
{
    const struct router_watcher *watcher = &delivery->router->watcher;
    if (watcher->delivered)
        watcher->delivered(watcher->owner, delivery, records);
}

static void copy_stamped(const struct delivery *delivery, struct bytes records, uint8_t *to)
{
    struct batch batch;
    while (batch_take(&batch, delivery->layout, &records)) {
        for (size_t i = 0; i < batch.count; i++) {
            struct bytes record = batch_record(&batch, i);
            to = mempcpy(mempcpy(to, record.data, record.len), delivery->stamp->bytes, delivery->stamp->len);
        }
    }
}

static void push(const struct delivery *delivery, struct bytes records, size_t count)
{
    size_t size = records.len + (delivery->stamp ? count * delivery->stamp->len : 0);
    uint8_t *to = output_push(delivery->format, size, count, *delivery->router->now);
    if (!to)
        return;
    if (delivery->stamp)
        copy_stamped(delivery, records, to);
    else
        memcpy(to, records.data, size);
    show(delivery, (struct bytes){to, size});
}

static void push_news(const struct delivery *delivery, struct bytes records)
{
    struct buffer *whole = &delivery->router->restated;
    const struct layout *layout = delivery->stamp ? delivery->layout : out_template_layout(delivery->format);
    for (struct bytes one; records.len; records = bytes_skip(records, one.len)) {
        one = (struct bytes){records.data, record_length(layout, records)};
        buffer_clear(whole);
        buffer_put(whole, one.data, one.len);
        if (delivery->stamp)
            buffer_put(whole, delivery->stamp->bytes, delivery->stamp->len);
        if (whole->failed || !out_template_has_said(delivery->format, buffer_bytes(whole)))
            push(delivery, one, 1);
    }
}

void deliver(const struct delivery *delivery, struct bytes records, size_t count)
{
    if (delivery->router->restating)
        push_news(delivery, records);
    else
        push(delivery, records, count);
}

void mend_strings(const struct delivery *delivery, const struct plan *plan, uint8_t *records, size_t size,
                  size_t in_lists)
{
    struct router *router = delivery->router;
    size_t count = in_lists + (plan->string_count ? plan_mend_strings(plan, records, size) : 0);
    if (!count || router->restating)
        return;
    router->routes[delivery->route].mended_strings += count;
    log_limited(&router->string_log, router->now->mono, LOG_LEVEL_WARN, "routing",
                "route %s, %s%s: a string is not UTF-8; its record goes on with '?' for each bad byte",
                router->config->routes[delivery->route].name, delivery->peer ? "exporter " : "aggregates",
                delivery->peer ? endpoint_label(&delivery->peer->endpoint).text : "");
}

/* Such as a checksum of the message (RFC 5655), which re-export would make a lie. */
static bool is_about_message(const struct layout *layout)
{
    element_id scope = layout->scope_count ? layout->fields[0].element : 0;
    return scope == IE_messageScope || scope == IE_sessionScope;
}

static void write_records(const struct passage *passage, const struct batch *batch, uint64_t mask)
{
    const struct form *form = passage->form;
    const struct recipe *recipe = form->plan.recipe;
    if (!recipe->sized || form->has_references || form->may_hide_ids || passage->delivery.stamp ||
        passage->delivery.router->restating) {
        pass_with_references(passage, batch, mask);
        return;
    }
    size_t size = recipe_size(recipe, batch, mask);
    uint8_t *to =
        output_push(passage->delivery.format, size, mask_count(mask), *passage->delivery.router->now);
    if (!to)
        return;
    recipe_write(recipe, batch, mask, NULL, to);
    if (form->plan.string_count)
        mend_strings(&passage->delivery, &form->plan, to, size, 0);
    show(&passage->delivery, (struct bytes){to, size});
}

static void pass_on(const struct passage *passage, const struct batch *batch, uint64_t mask)
{
    const struct form *form = passage->form;
    struct router *router = passage->delivery.router;
    struct feed *feed = form->outlets[passage->slot].feed;
    bool restating = router->restating;
    bool tells_rate = layout_kind(batch->layout) == KIND_FLOW &&
                      (runner_restates(form->runner) || *out_domain_own_rate(feed->domain) ||
                       rates_may_be_borrowed(passage->source->domain));
    if (form->states_bare_rate) {
        router->restating &=
            !*out_domain_own_rate(feed->domain); /* a rate of ours has since overruled what it said */
        notice_exporters_rate(passage, feed, batch, mask);
    }
    for (uint64_t part; mask; mask &= ~part) {
        part = tells_rate ? notice_rate(passage, feed, batch, mask) : mask;
        write_records(passage, batch, part);
    }
    router->restating = restating;
}

static void pass(struct passage *passage, const struct batch *batch, uint64_t mask)
{
    struct router *router = passage->entrance->router;
    struct form *form = passage->form;
    size_t count = mask_count(mask);
    bool compiled = form_compile(form, passage->source, PLAN_RECORDS);
    router->routes[passage->delivery.route].withheld_fields += count * form->plan.withheld;
    if (is_about_message(batch->layout))
        passage_refuse(passage, DROP_ABOUT_MESSAGE, count);
    else if (!form->plan.recipe)
        passage_refuse(passage, compiled ? DROP_NO_FIELDS : DROP_NO_ROOM, count);
    else if (router->pools[passage->delivery.route] && layout_kind(batch->layout) == KIND_FLOW)
        pass_to_pool(passage, batch, mask);
    else if (passage_format(passage))
        pass_on(passage, batch, mask);
    else
        passage_refuse(passage, DROP_NO_ROOM, count);
}

/* The first route that selects a record for an output decides its form there, even if that is to sample it
 * out. */
static void pass_to_outputs(const struct entrance *entrance, struct in_template *source, struct form *form,
                            const struct batch *batch, uint64_t selected)
{
    struct router *router = entrance->router;
    const struct route *route = form->runner->route;
    uint64_t kept = selected;
    if (layout_kind(batch->layout) == KIND_FLOW) {
        size_t index = (size_t)(form->runner - router->runners);
        struct route_counters *counters = &router->routes[index];
        kept = runner_sample(form->runner, batch, selected);
        counters->sampled_out += mask_count(selected & ~kept);
        *(route->drop            ? &counters->hidden
          : router->pools[index] ? &counters->aggregated
                                 : &counters->passed) += mask_count(kept);
    }
    for (size_t slot = 0; slot < route->to.count; slot++) {
        uint64_t *taken = &router->taken[route->to.items[slot]], fresh = kept & ~*taken;
        *taken |= selected;
        if (!fresh)
            continue;
        struct passage passage = passage_of(entrance, source, form, slot);
        pass(&passage, batch, fresh);
    }
}

static void route_records(void *owner, struct in_template *source, const struct batch *batch, bool derived)
{
    struct entrance *entrance = owner;
    struct router *router = entrance->router;
    struct binding *binding = binding_get(entrance, source);
    bool flows = layout_kind(batch->layout) == KIND_FLOW;
    uint64_t visible = batch_all(batch), unrouted = visible;
    if (router->watcher.received && !derived)
        router->watcher.received(router->watcher.owner, source, batch);
    memset(router->taken, 0, router->config->output_count * sizeof *router->taken);

    for (size_t i = 0; binding && i < binding->lane_count && visible; i++) {
        struct lane *lane = &binding->lanes[i];
        uint64_t mask = flows ? matcher_run(&lane->matcher, batch, visible) : visible;
        if (!mask)
            continue;
        unrouted &= ~mask;
        if (lane->form.runner->route->drop)
            visible &= ~mask;
        pass_to_outputs(entrance, source, &lane->form, batch, mask);
    }
    if (unrouted && !derived)
        session_count_unrouted(source->domain->session, layout_kind(batch->layout), mask_count(unrouted));
}

struct ingest_sink router_sink(struct router *router, size_t listener)
{
    return (struct ingest_sink){
        route_records, binding_template_gone, binding_domain_gone, &router->entrances[listener],
        NULL,          succession_take_over};
}
