#include "route/plan/template_routes.h"

#include <stdlib.h>

static void add_untouched_route(struct router *router, size_t output)
{
    struct route *route = arena_alloc(&router->arena, 1, sizeof *route);
    route->to = (struct index_list){arena_alloc(&router->arena, 1, sizeof(size_t)), 1};
    route->to.items[0] = output;
    route_state_init(&router->untouched[output], route, &router->arena);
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
    router->untouched = arena_alloc(arena, config->output_count, sizeof *router->untouched);
    for (size_t i = 0; i < config->listener_count; i++)
        router->inputs[i] = (struct route_input){.router = router, .listener = i};
    for (size_t i = 0; i < config->output_count; i++)
        add_untouched_route(router, i);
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
    buffer_free(&router->resent_record);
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

void route_job_refuse(const struct route_job *job, enum drop reason, size_t count)
{
    struct router *router = job->input->router;
    const struct domain_map *domain_map = job->route_plan->compiled ? route_job_domain_map(job) : NULL;
    if (!router->resending_options)
        output_refuse(router->outputs[job->destination.output], domain_map ? domain_map->domain : NULL,
                      layout_kind(job->in_template->layout), reason, count, router->now->mono);
}

static void show(const struct destination *destination, struct bytes records)
{
    const struct router_watcher *watcher = &destination->router->watcher;
    if (watcher->delivered)
        watcher->delivered(watcher->owner, destination, records);
}

static void copy_stamped(const struct destination *destination, struct bytes records, uint8_t *to)
{
    struct batch batch;
    while (batch_take(&batch, destination->layout, &records)) {
        for (size_t i = 0; i < batch.count; i++) {
            struct bytes record = batch_record(&batch, i);
            to = mempcpy(mempcpy(to, record.data, record.len), destination->stamp->bytes,
                         destination->stamp->len);
        }
    }
}

static void push(const struct destination *destination, struct bytes records, size_t count)
{
    size_t size = records.len + (destination->stamp ? count * destination->stamp->len : 0);
    uint8_t *to = output_push(destination->out_template, size, count, *destination->router->now);
    if (!to)
        return;
    if (destination->stamp)
        copy_stamped(destination, records, to);
    else
        memcpy(to, records.data, size);
    show(destination, (struct bytes){to, size});
}

static void push_news(const struct destination *destination, struct bytes records)
{
    struct buffer *whole = &destination->router->resent_record;
    const struct layout *layout =
        destination->stamp ? destination->layout : out_template_layout(destination->out_template);
    for (struct bytes one; records.len; records = bytes_skip(records, one.len)) {
        one = (struct bytes){records.data, record_length(layout, records)};
        buffer_clear(whole);
        buffer_put(whole, one.data, one.len);
        if (destination->stamp)
            buffer_put(whole, destination->stamp->bytes, destination->stamp->len);
        if (whole->failed || !out_template_has_said(destination->out_template, buffer_bytes(whole)))
            push(destination, one, 1);
    }
}

void deliver(const struct destination *destination, struct bytes records, size_t count)
{
    if (destination->router->resending_options)
        push_news(destination, records);
    else
        push(destination, records, count);
}

void fix_utf8(const struct destination *destination, const struct plan *plan, uint8_t *records, size_t size,
              size_t in_lists)
{
    struct router *router = destination->router;
    size_t count = in_lists + (plan->string_count ? plan_fix_utf8(plan, records, size) : 0);
    if (!count || router->resending_options)
        return;
    router->routes[destination->route].fixed_strings += count;
    log_limited(&router->string_log, router->now->mono, LOG_LEVEL_WARN, "routing",
                "route %s, %s%s: a string is not UTF-8; its record goes on with '?' for each bad byte",
                router->config->routes[destination->route].name,
                destination->peer ? "exporter " : "aggregates",
                destination->peer ? endpoint_label(&destination->peer->endpoint).text : "");
}

/* Such as a checksum of the message (RFC 5655), which re-export would make a lie. */
static bool is_about_message(const struct layout *layout)
{
    element_id scope = layout->scope_count ? layout->fields[0].element : 0;
    return scope == IE_messageScope || scope == IE_sessionScope;
}

static void write_records(const struct route_job *job, const struct batch *batch, uint64_t mask)
{
    const struct route_plan *route_plan = job->route_plan;
    const struct transform *transform = route_plan->plan.transform;
    if (!transform->sized || route_plan->has_references || route_plan->may_hide_ids ||
        job->destination.stamp || job->destination.router->resending_options) {
        pass_with_references(job, batch, mask);
        return;
    }
    size_t size = transform_size(transform, batch, mask);
    uint8_t *to =
        output_push(job->destination.out_template, size, mask_count(mask), *job->destination.router->now);
    if (!to)
        return;
    transform_write(transform, batch, mask, NULL, to);
    if (route_plan->plan.string_count)
        fix_utf8(&job->destination, &route_plan->plan, to, size, 0);
    show(&job->destination, (struct bytes){to, size});
}

static void pass_on(const struct route_job *job, const struct batch *batch, uint64_t mask)
{
    const struct route_plan *route_plan = job->route_plan;
    struct router *router = job->destination.router;
    struct domain_map *domain_map = route_plan->outputs[job->slot].domain_map;
    bool resending_options = router->resending_options;
    bool tells_rate =
        layout_kind(batch->layout) == KIND_FLOW &&
        (route_state_sets_rate(route_plan->route_state) || *out_domain_own_rate(domain_map->domain) ||
         rates_may_be_borrowed(job->in_template->domain));
    if (route_plan->states_bare_rate) {
        router->resending_options &=
            !*out_domain_own_rate(domain_map->domain); /* a rate of ours has since overruled what it said */
        note_exporters_rate(job, domain_map, batch, mask);
    }
    for (uint64_t part; mask; mask &= ~part) {
        part = tells_rate ? generate_rate_options(job, domain_map, batch, mask) : mask;
        write_records(job, batch, part);
    }
    router->resending_options = resending_options;
}

static void pass(struct route_job *job, const struct batch *batch, uint64_t mask)
{
    struct router *router = job->input->router;
    struct route_plan *route_plan = job->route_plan;
    size_t count = mask_count(mask);
    bool compiled = route_plan_compile(route_plan, job->in_template, PLAN_RECORDS);
    router->routes[job->destination.route].withheld_fields += count * route_plan->plan.withheld;
    if (is_about_message(batch->layout))
        route_job_refuse(job, DROP_ABOUT_MESSAGE, count);
    else if (!route_plan->plan.transform)
        route_job_refuse(job, compiled ? DROP_NO_FIELDS : DROP_NO_ROOM, count);
    else if (router->aggregators[job->destination.route] && layout_kind(batch->layout) == KIND_FLOW)
        pass_to_aggregator(job, batch, mask);
    else if (route_job_out_template(job))
        pass_on(job, batch, mask);
    else
        route_job_refuse(job, DROP_NO_ROOM, count);
}

/* The first route that selects a record for an output decides its form there, even if that is to sample it
 * out. */
static void pass_to_outputs(const struct route_input *input, struct in_template *in_template,
                            struct route_plan *route_plan, const struct batch *batch, uint64_t selected)
{
    struct router *router = input->router;
    const struct route *route = route_plan->route_state->route;
    uint64_t kept = selected;
    if (layout_kind(batch->layout) == KIND_FLOW) {
        size_t index = (size_t)(route_plan->route_state - router->route_states);
        struct route_counters *counters = &router->routes[index];
        kept = route_state_sample(route_plan->route_state, batch, selected);
        counters->sampled_out += mask_count(selected & ~kept);
        *(route->drop                  ? &counters->hidden
          : router->aggregators[index] ? &counters->aggregated
                                       : &counters->passed) += mask_count(kept);
    }
    for (size_t slot = 0; slot < route->to.count; slot++) {
        uint64_t *taken = &router->taken[route->to.items[slot]], fresh = kept & ~*taken;
        *taken |= selected;
        if (!fresh)
            continue;
        struct route_job job = route_job_of(input, in_template, route_plan, slot);
        pass(&job, batch, fresh);
    }
}

static void route_records(void *owner, struct in_template *in_template, const struct batch *batch,
                          bool derived)
{
    struct route_input *input = owner;
    struct router *router = input->router;
    struct template_routes *template_routes = template_routes_get(input, in_template);
    bool flows = layout_kind(batch->layout) == KIND_FLOW;
    uint64_t visible = batch_all(batch), unrouted = visible;
    if (router->watcher.received && !derived)
        router->watcher.received(router->watcher.owner, in_template, batch);
    memset(router->taken, 0, router->config->output_count * sizeof *router->taken);

    for (size_t i = 0; template_routes && i < template_routes->candidate_count && visible; i++) {
        struct candidate_route *candidate = &template_routes->candidates[i];
        uint64_t mask = flows ? matcher_run(&candidate->matcher, batch, visible) : visible;
        if (!mask)
            continue;
        unrouted &= ~mask;
        if (candidate->route_plan.route_state->route->drop)
            visible &= ~mask;
        pass_to_outputs(input, in_template, &candidate->route_plan, batch, mask);
    }
    if (unrouted && !derived)
        session_count_unrouted(in_template->domain->session, layout_kind(batch->layout),
                               mask_count(unrouted));
}

struct ingest_sink router_sink(struct router *router, size_t listener)
{
    return (struct ingest_sink){
        route_records, router_template_gone,   router_domain_gone, &router->inputs[listener],
        NULL,          router_take_over_domain};
}
