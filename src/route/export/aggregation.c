/* Passes flows to the aggregators of a route, and queues the aggregates at the end of each interval.
 * An aggregate may span exporters, so it travels in observation domain 0 (RFC 7119 6). */
#include "route/export/aggregation.h"

#include "route/export/destination.h"
#include "route/export/generated_options.h"
#include "route/export/stamps.h"
#include "route/export/stated_rates.h"
#include "weir/policy/steps/reported_flows.h"

#include <stdlib.h>

/* Aggregates need several templates, because their flows differ in which keys and counters they have. */
enum { AGGREGATE_TEMPLATES_MAX = 64 };

struct aggregate_template {
    struct layout *layout;
    struct plan plan;         /* the steps after the aggregate step */
    struct transform *stamps; /* NULL if the output adds nothing */
    struct out_template *out_template, *anonymization_template, *keys;
};

struct route_aggregator {
    struct route_aggregator *next; /* for the route's next output */
    struct destination destination;
    struct route_state *route_state;
    struct aggregator *aggregator;
    struct out_domain *domain;
    mono_ms flush_at; /* MONO_NEVER while it is empty */
    struct aggregate_template templates[AGGREGATE_TEMPLATES_MAX];
    size_t templates_made;
    struct buffer scratch;
};

static void aggregate_template_free(struct aggregate_template *aggregate_template)
{
    out_template_release(aggregate_template->out_template);
    out_template_release(aggregate_template->anonymization_template);
    out_template_release(aggregate_template->keys);
    transform_free(aggregate_template->stamps);
    plan_free(&aggregate_template->plan);
    layout_unref(aggregate_template->layout);
    *aggregate_template = (struct aggregate_template){0};
}

static bool has_fields(const struct layout *layout, const struct field *fields, size_t count)
{
    for (size_t i = 0; layout && layout->count == count && i < count; i++)
        if (layout->fields[i].element != fields[i].element || layout->fields[i].length != fields[i].length)
            return false;
    return layout && layout->count == count;
}

/* Returns a flowKeyIndicator: the places where the first `key_count` fields of the aggregates end up. */
static uint64_t key_bits(const struct aggregate_template *aggregate_template, size_t key_count)
{
    const struct transform *steps = aggregate_template->plan.transform, *stamps = aggregate_template->stamps;
    uint64_t bits = 0;
    for (size_t i = 0; i < size_min((stamps ? stamps : steps)->to->count, 64); i++) {
        int source = stamps_source(stamps, i) < 0 ? -1 : steps->sources[stamps_source(stamps, i)];
        bits |= (uint64_t)(source >= 0 && (size_t)source < key_count) << i;
    }
    return bits;
}

static struct out_template *acquire_out_template(const struct route_aggregator *route_aggregator,
                                                 struct aggregate_template *aggregate_template,
                                                 size_t key_count)
{
    const struct plan *plan = &aggregate_template->plan;
    const struct destination *destination = &route_aggregator->destination;
    struct stamp_needs needs = {.rate = stated_rates_mislead_aggregates(route_aggregator->domain)};
    if (!stamps_compile(&aggregate_template->stamps, plan->transform->to,
                        &destination->router->config->outputs[destination->output], needs))
        return NULL;
    return out_template_acquire(route_aggregator->domain,
                                aggregate_template->stamps ? aggregate_template->stamps->to
                                                           : plan->transform->to,
                                0, plan_hash_techniques(plan, key_bits(aggregate_template, key_count)));
}

/* Finds or makes the template for aggregates with these fields. A new one replaces the oldest when all
 * places are taken. Returns NULL without memory or room. */
static struct aggregate_template *aggregate_template_get(struct route_aggregator *route_aggregator,
                                                         const struct field *fields, size_t count,
                                                         size_t key_count)
{
    for (size_t i = 0; i < size_min(route_aggregator->templates_made, AGGREGATE_TEMPLATES_MAX); i++)
        if (has_fields(route_aggregator->templates[i].layout, fields, count))
            return &route_aggregator->templates[i];
    struct aggregate_template *aggregate_template =
        &route_aggregator->templates[route_aggregator->templates_made++ % AGGREGATE_TEMPLATES_MAX];
    aggregate_template_free(aggregate_template);
    if (!route_aggregator->domain)
        route_aggregator->domain = out_domain_acquire(
            route_aggregator->destination.router->outputs[route_aggregator->destination.output],
            &(struct origin){0});
    if (!route_aggregator->domain || !(aggregate_template->layout = layout_of(fields, count, 0)) ||
        !plan_compile(&aggregate_template->plan, route_aggregator->route_state, aggregate_template->layout,
                      PLAN_AGGREGATES, NULL, 0) ||
        (aggregate_template->plan.transform && !(aggregate_template->out_template = acquire_out_template(
                                                     route_aggregator, aggregate_template, key_count)))) {
        aggregate_template_free(aggregate_template);
        return NULL;
    }
    if (aggregate_template->plan.transform) {
        route_aggregator->destination.out_template = aggregate_template->out_template;
        route_aggregator->destination.stamps = aggregate_template->stamps;
        aggregate_template->anonymization_template =
            generate_anonymization_options(route_aggregator->destination, &aggregate_template->plan);
        aggregate_template->keys = generate_flow_keys_options(route_aggregator->destination,
                                                              key_bits(aggregate_template, key_count));
    }
    return aggregate_template;
}

static void refuse(const struct route_aggregator *route_aggregator, enum drop reason, size_t count)
{
    const struct router *router = route_aggregator->destination.router;
    output_refuse(router->outputs[route_aggregator->destination.output], route_aggregator->domain, KIND_FLOW,
                  reason, count, router->now->mono);
}

/* Applies the remaining steps to one aggregate, and queues it. */
static void emit(void *owner, const struct field *fields, size_t count, size_t key_count, struct bytes record)
{
    struct route_aggregator *route_aggregator = owner;
    const struct aggregate_template *aggregate_template =
        record.len ? aggregate_template_get(route_aggregator, fields, count, key_count) : NULL;
    buffer_clear(&route_aggregator->scratch);
    if (aggregate_template && aggregate_template->out_template)
        transform_append_record(aggregate_template->plan.transform, record, NULL, &route_aggregator->scratch);
    if (!aggregate_template || !aggregate_template->out_template || route_aggregator->scratch.failed) {
        refuse(route_aggregator,
               aggregate_template && !aggregate_template->out_template ? DROP_NO_FIELDS : DROP_NO_ROOM, 1);
        return;
    }
    route_aggregator->destination.router->routes[route_aggregator->destination.route].withheld_fields +=
        aggregate_template->plan.withheld;
    route_aggregator->destination.out_template = aggregate_template->out_template;
    route_aggregator->destination.stamps = aggregate_template->stamps;
    route_aggregator->destination.values =
        (struct stamp_values){.rate = rate_after(route_aggregator->route_state->rate, 1),
                              .export_ms = (uint64_t)route_aggregator->destination.router->now->wall_ms};
    destination_fix_utf8(&route_aggregator->destination, &aggregate_template->plan,
                         route_aggregator->scratch.data, route_aggregator->scratch.len, 0);
    destination_push(&route_aggregator->destination, buffer_bytes(&route_aggregator->scratch), 1);
}

static const struct aggregation *step_of(const struct route_state *route_state)
{
    return &route_state->route->steps[route_state->aggregates_at].aggregate;
}

void route_aggregator_add(struct router *router, size_t route)
{
    struct route_state *route_state = &router->route_states[route];
    for (size_t slot = route_state->route->to.count; slot--;) {
        struct route_aggregator *route_aggregator = arena_alloc(&router->arena, 1, sizeof *route_aggregator);
        route_aggregator->next = router->aggregators[route];
        route_aggregator->destination = (struct destination){
            .router = router, .route = route, .output = route_state->route->to.items[slot]};
        route_aggregator->route_state = route_state;
        route_aggregator->flush_at = MONO_NEVER;
        if (!(route_aggregator->aggregator = aggregator_new(
                  step_of(route_state), (struct aggregate_sink){.emit = emit, .owner = route_aggregator})))
            out_of_memory();
        router->aggregators[route] = route_aggregator;
    }
}

/* The aggregator gets only the flows in `mask`, one after another. This returns their `bits` in those places.
 */
static uint64_t pack_bits(uint64_t bits, uint64_t mask)
{
    uint64_t packed = 0;
    EACH_BIT (i, bits & mask)
        packed |= 1ULL << mask_count(mask & ((1ULL << i) - 1));
    return packed;
}

/* Takes each flow's sampling rate and address family from its context. Returns the number of flows. */
static size_t describe_flows(const struct route_job *job, const struct batch *batch, uint64_t mask,
                             struct aggregate_input *input)
{
    const struct route_state *route_state = job->route_plan->route_state;
    struct rate_change change = route_rate_change(route_state->route, route_state->aggregates_at);
    size_t count = 0;
    input->flow_factor = change.factor;
    EACH_BIT (i, mask)
        input->rates[count++] =
            (change.fixed ? change.fixed : batch_rate(batch, i)->value) * (double)change.factor;
    if (batch->layout->has_both_families) {
        struct filler filler = batch_filler(batch);
        uint64_t ipv4[2];
        matcher_find_ipv4_ends(job->matcher, batch, mask & ~filler.ipv4 & ~filler.ipv6, ipv4);
        input->filler = (struct filler){pack_bits(filler.ipv4, mask), pack_bits(filler.ipv6, mask)};
        /* A step can turn a filler into an address. The key is then still the flow's own address. */
        for (size_t end = 0; end < 2; end++)
            input->ipv4_ends[end] = pack_bits(ipv4[end] | filler.ipv6, mask);
    }
    route_job_count_unscaled(job, batch, mask);
    return count;
}

/* Puts the flows into the router's scratch buffer, after the steps that come before `aggregate`, and without
 * the traffic that their exporter has already reported. Returns false without memory. */
static bool prepare_flows(const struct route_job *job, struct buffer *copy, const struct batch *batch,
                          uint64_t mask, struct aggregate_input *input)
{
    const struct route_state *route_state = job->route_plan->route_state;
    struct reported_flows *reported = route_state->step_states[route_state->aggregates_at];
    struct flow_reporter reporter = {job->in_template->domain->context.origin, job->slot};
    struct buffer *out = &job->destination.router->scratch;
    struct batch reduced;
    input->trusts_zero_flows = reported_flows_trust_zero(reported, &reporter, batch);
    if (layout_has_connection_events(batch->layout)) {
        buffer_clear(copy);
        buffer_put(copy, batch->at[0], (size_t)(batch->at[batch->count] - batch->at[0]));
        struct bytes records = buffer_bytes(copy);
        if (copy->failed || !batch_take(&reduced, batch->layout, &records))
            return false;
        input->continued =
            pack_bits(reported_flows_note_events(reported, &reporter, batch, mask, copy->data), mask);
        batch = &reduced;
    }
    buffer_clear(out);
    transform_append(job->route_plan->plan.transform, batch, mask, NULL, out);
    destination_fix_utf8(&job->destination, &job->route_plan->plan, out->data, out->len, 0);
    return !out->failed;
}

void pass_to_aggregator(const struct route_job *job, const struct batch *batch, uint64_t mask)
{
    struct router *router = job->destination.router;
    struct route_state *route_state = job->route_plan->route_state;
    struct route_aggregator *route_aggregator = router->aggregators[job->destination.route];
    while (route_aggregator->destination.output != job->destination.output)
        route_aggregator = route_aggregator->next;

    const struct exporter_domain *exporter = &job->in_template->domain->context.exporter;
    struct aggregate_input input = {.exporter = exporter->address, .domain = exporter->domain};
    size_t count = describe_flows(job, batch, mask, &input);
    route_state_anonymize_origin(route_state, route_state->aggregates_at, &input.exporter, &input.domain);

    bool ok = prepare_flows(job, &route_aggregator->scratch, batch, mask, &input);
    struct bytes records = buffer_bytes(&router->scratch);
    struct batch prepared;
    uint64_t flushes = aggregator_early_flushes(route_aggregator->aggregator);
    if (ok && batch_take(&prepared, job->route_plan->plan.transform->to, &records))
        count = aggregator_add(route_aggregator->aggregator, &prepared, &input);
    if (count)
        refuse(route_aggregator, DROP_NO_ROOM, count);
    if ((flushes = aggregator_early_flushes(route_aggregator->aggregator) - flushes))
        log_limited(&router->flush_log, router->now->mono, LOG_LEVEL_WARN, "routing",
                    "route %s flushed its aggregates early, as they filled their memory (aggregate: memory)",
                    route_state->route->name);
    router->routes[job->destination.route].early_flushes += flushes;

    /* Intervals start on multiples of their length, by the wall clock. */
    mono_ms every = step_of(route_state)->every;
    if (route_aggregator->flush_at == MONO_NEVER)
        route_aggregator->flush_at = router->now->mono + every - router->now->wall_ms % every;
    router->flush_at = mono_min(router->flush_at, route_aggregator->flush_at);
}

void router_flush(struct router *router, mono_ms due_by)
{
    if (router->flush_at > due_by)
        return;
    router->flush_at = MONO_NEVER;
    for (size_t route = 0; route < router->config->route_count; route++) {
        for (struct route_aggregator *route_aggregator = router->aggregators[route]; route_aggregator;
             route_aggregator = route_aggregator->next) {
            if (route_aggregator->flush_at <= due_by) {
                aggregator_flush(route_aggregator->aggregator);
                route_aggregator->flush_at = MONO_NEVER;
            }
            router->flush_at = mono_min(router->flush_at, route_aggregator->flush_at);
        }
    }
}

mono_ms router_last_flush(const struct router *router, size_t listener)
{
    mono_ms last = 0;
    for (size_t route = 0; router->flush_at != MONO_NEVER && route < router->config->route_count; route++)
        for (const struct route_aggregator *route_aggregator = router->aggregators[route]; route_aggregator;
             route_aggregator = route_aggregator->next)
            if (route_aggregator->flush_at != MONO_NEVER &&
                route_listens_to(&router->config->routes[route], listener))
                last = mono_max(last, route_aggregator->flush_at);
    return last;
}

void route_aggregator_free(struct router *router, size_t route)
{
    for (struct route_aggregator *route_aggregator = router->aggregators[route]; route_aggregator;
         route_aggregator = route_aggregator->next) {
        for (size_t i = 0; i < AGGREGATE_TEMPLATES_MAX; i++)
            aggregate_template_free(&route_aggregator->templates[i]);
        out_domain_release(route_aggregator->domain);
        aggregator_free(route_aggregator->aggregator);
        buffer_free(&route_aggregator->scratch);
    }
}
