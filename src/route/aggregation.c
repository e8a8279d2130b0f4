/* Feeds the aggregators of a route, one for each of its outputs, and sends on what they flush. An aggregate
 * may span exporters, so it travels in domain 0 (RFC 7119 6). */
#include "route/template_routes.h"

#include <stdlib.h>

/* Aggregates differ in which keys and counters their flows had. */
enum { SHAPES_MAX = 64 };

struct shape {
    struct layout *layout;
    struct plan plan;
    struct out_template *format, *notice, *keys;
};

struct pool {
    struct pool *next;
    struct delivery delivery;
    struct runner *runner;
    struct aggregator *aggregator;
    struct out_domain *domain;
    mono_ms flush_at;
    struct shape shapes[SHAPES_MAX];
    size_t shapes_made;
    struct buffer scratch;
};

static void shape_free(struct shape *shape)
{
    out_template_release(shape->format);
    out_template_release(shape->notice);
    out_template_release(shape->keys);
    plan_free(&shape->plan);
    layout_unref(shape->layout);
    *shape = (struct shape){0};
}

static bool has_fields(const struct layout *layout, const struct field *fields, size_t count)
{
    for (size_t i = 0; layout && layout->count == count && i < count; i++)
        if (layout->fields[i].element != fields[i].element || layout->fields[i].length != fields[i].length)
            return false;
    return layout && layout->count == count;
}

/* Where the first `key_count` fields of its input end up, as in flowKeyIndicator. */
static uint64_t key_bits(const struct recipe *recipe, size_t key_count)
{
    uint64_t bits = 0;
    for (size_t i = 0; i < size_min(recipe->to->count, 64); i++)
        bits |= (uint64_t)(recipe->sources[i] >= 0 && (size_t)recipe->sources[i] < key_count) << i;
    return bits;
}

static struct out_template *acquire_format(struct out_domain *domain, const struct plan *plan,
                                           size_t key_count)
{
    return out_template_acquire(domain, plan->recipe->to, 0,
                                plan_hash_techniques(plan, key_bits(plan->recipe, key_count)));
}

static struct shape *get_shape(struct pool *pool, const struct field *fields, size_t count, size_t key_count)
{
    for (size_t i = 0; i < size_min(pool->shapes_made, SHAPES_MAX); i++)
        if (has_fields(pool->shapes[i].layout, fields, count))
            return &pool->shapes[i];
    struct shape *shape = &pool->shapes[pool->shapes_made++ % SHAPES_MAX];
    shape_free(shape);
    if (!pool->domain)
        pool->domain =
            out_domain_acquire(pool->delivery.router->outputs[pool->delivery.output], &(struct origin){0});
    if (!pool->domain || !(shape->layout = layout_of(fields, count, 0)) ||
        !plan_compile(&shape->plan, pool->runner, shape->layout, PLAN_AGGREGATES, NULL) ||
        (shape->plan.recipe && !(shape->format = acquire_format(pool->domain, &shape->plan, key_count)))) {
        shape_free(shape);
        return NULL;
    }
    if (shape->plan.recipe) {
        pool->delivery.format = shape->format;
        shape->notice = notice_anonymization(pool->delivery, &shape->plan);
        shape->keys = notice_keys(pool->delivery, key_bits(shape->plan.recipe, key_count));
    }
    return shape;
}

static void refuse(const struct pool *pool, enum drop reason, size_t count)
{
    const struct router *router = pool->delivery.router;
    output_refuse(router->outputs[pool->delivery.output], pool->domain, KIND_FLOW, reason, count,
                  router->now->mono);
}

static void emit(void *owner, const struct field *fields, size_t count, size_t key_count, struct bytes record)
{
    struct pool *pool = owner;
    const struct shape *shape = record.len ? get_shape(pool, fields, count, key_count) : NULL;
    buffer_clear(&pool->scratch);
    if (shape && shape->format)
        recipe_append_record(shape->plan.recipe, record, NULL, &pool->scratch);
    if (!shape || !shape->format || pool->scratch.failed) {
        refuse(pool, shape && !shape->format ? DROP_NO_FIELDS : DROP_NO_ROOM, 1);
        return;
    }
    pool->delivery.router->routes[pool->delivery.route].withheld_fields += shape->plan.withheld;
    pool->delivery.format = shape->format;
    mend_strings(&pool->delivery, &shape->plan, pool->scratch.data, pool->scratch.len, 0);
    deliver(&pool->delivery, buffer_bytes(&pool->scratch), 1);
}

static const struct aggregation *step_of(const struct runner *runner)
{
    return &runner->route->steps[runner->aggregates_at].aggregate;
}

void pools_add(struct router *router, size_t route)
{
    struct runner *runner = &router->runners[route];
    for (size_t slot = runner->route->to.count; slot--;) {
        struct pool *pool = arena_alloc(&router->arena, 1, sizeof *pool);
        pool->next = router->pools[route];
        pool->delivery =
            (struct delivery){.router = router, .route = route, .output = runner->route->to.items[slot]};
        pool->runner = runner;
        pool->flush_at = MONO_NEVER;
        if (!(pool->aggregator = aggregator_new(step_of(runner), (struct aggregate_sink){emit, pool})))
            out_of_memory();
        router->pools[route] = pool;
    }
}

/* Reads what the steps before the aggregate may remove or disguise. Returns the number of flows. */
static size_t describe_flows(const struct passage *passage, const struct batch *batch, uint64_t mask,
                             struct aggregate_input *input)
{
    struct router *router = passage->delivery.router;
    const struct runner *runner = passage->form->runner;
    struct rate_change change = route_rate_change(runner->route, runner->aggregates_at);
    int ipv6 = layout_find(batch->layout, IE_destinationIPv6Address);
    ipv6 = ipv6 < 0 ? layout_find(batch->layout, IE_sourceIPv6Address) : ipv6;
    struct rate_reader reader;
    size_t count = 0, unscaled = 0;
    rate_reader_init(&reader, passage->source, batch->layout);
    input->flow_factor = change.factor;
    EACH_BIT (i, mask) {
        struct bytes record = batch_record(batch, i);
        struct flow_rate rate =
            change.fixed ? (struct flow_rate){.rate = change.fixed} : rate_read(&reader, record);
        unscaled += rate.missing;
        input->is_ipv6[count] =
            ipv6 >= 0 && !bytes_all_zero(record_field(batch->layout, record, (size_t)ipv6));
        input->rates[count++] = rate.rate * (double)change.factor;
    }
    router->routes[passage->delivery.route].unscaled += unscaled;
    if (unscaled)
        log_limited(
            &router->rate_log, router->now->mono, LOG_LEVEL_WARN, "routing",
            "route %s sums flows of exporter %s unscaled, as their sampler's rate has not come; 'set: {samplingInterval: N}' gives one",
            runner->route->name, ip_label(&input->exporter).text);
    return count;
}

void pass_to_pool(const struct passage *passage, const struct batch *batch, uint64_t mask)
{
    struct router *router = passage->delivery.router;
    struct runner *runner = passage->form->runner;
    struct pool *pool = router->pools[passage->delivery.route];
    while (pool->delivery.output != passage->delivery.output)
        pool = pool->next;

    const struct in_domain *domain = passage->source->domain;
    struct aggregate_input input = {.exporter = domain->session->peer.endpoint.address,
                                    .domain = domain->key.id};
    size_t count = describe_flows(passage, batch, mask, &input);
    runner_disguise(runner, runner->aggregates_at, &input.exporter, &input.domain);

    const struct recipe *recipe = passage->form->plan.recipe;
    buffer_clear(&router->scratch);
    recipe_append(recipe, batch, mask, NULL, &router->scratch);
    mend_strings(&passage->delivery, &passage->form->plan, router->scratch.data, router->scratch.len, 0);
    struct bytes records = buffer_bytes(&router->scratch);
    struct batch prepared;
    uint64_t flushes = aggregator_early_flushes(pool->aggregator);
    if (!router->scratch.failed && batch_take(&prepared, recipe->to, &records))
        count = aggregator_add(pool->aggregator, &prepared, &input);
    if (count)
        refuse(pool, DROP_NO_ROOM, count);
    if ((flushes = aggregator_early_flushes(pool->aggregator) - flushes))
        log_limited(&router->flush_log, router->now->mono, LOG_LEVEL_WARN, "routing",
                    "route %s flushed its aggregates early, as they filled their memory (aggregate: memory)",
                    runner->route->name);
    router->routes[passage->delivery.route].early_flushes += flushes;

    /* Intervals start on multiples of their length, by the wall clock. */
    mono_ms every = step_of(runner)->every;
    if (pool->flush_at == MONO_NEVER)
        pool->flush_at = router->now->mono + every - router->now->wall_ms % every;
    router->flush_at = mono_min(router->flush_at, pool->flush_at);
}

void router_flush(struct router *router, mono_ms due_by)
{
    if (router->flush_at > due_by)
        return;
    router->flush_at = MONO_NEVER;
    for (size_t route = 0; route < router->config->route_count; route++) {
        for (struct pool *pool = router->pools[route]; pool; pool = pool->next) {
            if (pool->flush_at <= due_by) {
                aggregator_flush(pool->aggregator);
                pool->flush_at = MONO_NEVER;
            }
            router->flush_at = mono_min(router->flush_at, pool->flush_at);
        }
    }
}

mono_ms router_last_flush(const struct router *router, size_t listener)
{
    mono_ms last = 0;
    for (size_t route = 0; router->flush_at != MONO_NEVER && route < router->config->route_count; route++)
        for (const struct pool *pool = router->pools[route]; pool; pool = pool->next)
            if (pool->flush_at != MONO_NEVER && route_listens_to(&router->config->routes[route], listener))
                last = mono_max(last, pool->flush_at);
    return last;
}

void pools_free(struct router *router, size_t route)
{
    for (struct pool *pool = router->pools[route]; pool; pool = pool->next) {
        for (size_t i = 0; i < SHAPES_MAX; i++)
            shape_free(&pool->shapes[i]);
        out_domain_release(pool->domain);
        aggregator_free(pool->aggregator);
        buffer_free(&pool->scratch);
    }
}
