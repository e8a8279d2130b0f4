/* The way of a batch through the routes: match, sample, rewrite and queue. Read from route_records upwards.
 */
#include "route/export/aggregation.h"
#include "route/export/destination.h"
#include "route/export/profile_fields.h"
#include "route/export/references.h"
#include "route/export/stated_rates.h"
#include "route/plan/template_routes.h"
#include "route/router_reload.h"

#include <assert.h>

/* Some options describe the message or session that brought them, such as a checksum (RFC 5655).
 * They would be false in a message of weir. */
static bool is_about_message(const struct layout *layout)
{
    element_id scope = layout->scope_count ? layout->fields[0].element : 0;
    return scope == IE_messageScope || scope == IE_sessionScope;
}

/* Rewrites the records straight into the output's queue, unless they need the slow way. */
static void write_records(const struct route_job *job, const struct batch *batch, uint64_t mask)
{
    const struct route_plan *route_plan = job->route_plan;
    const struct transform *transform = route_plan->plan.transform;
    if (!transform->sized || route_plan->has_references || route_plan->may_hide_ids ||
        job->destination.stamps || job->destination.rates_go_to ||
        job->destination.router->resending_options) {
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
        destination_fix_utf8(&job->destination, &route_plan->plan, to, size, 0);
    destination_show(&job->destination, (struct bytes){to, size});
}

/* Queues flows so that the collector will read each at its right sampling rate. */
static void pass_flows(struct route_job *job, const struct batch *batch, uint64_t mask)
{
    struct router *router = job->destination.router;
    struct route_state *route_state = job->route_plan->route_state;
    job->destination.values.export_ms = batch->context->export_ms;
    bool shows_rate =
        router->watcher.delivered ||
        (job->destination.stamps &&
         format_has(router->config->outputs[job->destination.output].format, FORMAT_SHOWS_RATE));
    if (!shows_rate && stated_rates_suffice(job, batch, mask)) {
        write_records(job, batch, mask);
        return;
    }
    if (route_state->uses_flow_rate)
        route_job_count_unscaled(job, batch, mask);
    while (mask && job->destination.out_template) {
        uint64_t flows = stated_rates_prepare(job, batch, mask);
        if (!job->destination.out_template)
            break;
        route_state_use_flow_rate(route_state, batch_rate(batch, (size_t)__builtin_ctzll(flows))->value);
        write_records(job, batch, flows);
        mask &= ~flows;
    }
    if (mask)
        route_job_refuse(job, DROP_NO_ROOM, mask_count(mask));
}

/* Gives the job its outgoing template. Under `stamp_exporter`, a record may have a field of zeros for the
 * exporter that cannot hold the exporter's address. The template then needs a field of the other address
 * family. */
static bool find_out_template(struct route_job *job, const struct batch *batch, uint64_t mask)
{
    struct route_plan_output *plan_output = &job->route_plan->outputs[job->slot];
    if (!route_job_out_template(job))
        return false;
    EACH_BIT (i, plan_output->other_family_field < 0 ? 0 : mask) {
        if (bytes_all_zero(record_field(batch->layout, batch_record(batch, i),
                                        (size_t)plan_output->other_family_field))) {
            plan_output->needs.other_family = true;
            return route_job_renew_out_template(job);
        }
    }
    return true;
}

/* Takes the records in `mask` to one output, or counts why they cannot go there. */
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
    else if (layout_kind(batch->layout) == KIND_OPTIONS &&
             !profile_takes_options(destination_output(&job->destination), route_plan->plan.transform->to))
        route_job_refuse(job, DROP_PROFILE, count);
    else if (!find_out_template(job, batch, mask))
        route_job_refuse(job, DROP_NO_ROOM, count);
    else if (layout_kind(batch->layout) == KIND_FLOW)
        pass_flows(job, batch, mask);
    else
        write_records(job, batch, mask);
}

/* Returns the records of this batch that some output of the route can still get. A `drop` route has no
 * output, and can hide every record. */
static uint64_t find_untaken(const struct router *router, const struct route *route)
{
    uint64_t untaken = route->drop ? UINT64_MAX : 0;
    for (size_t slot = 0; slot < route->to.count; slot++)
        untaken |= ~router->taken[route->to.items[slot]];
    return untaken;
}

/* Returns the flows that the route's steps let pass. Flows are sampled together only if they go to the same
 * outputs. In one count for all, an output could get every flow or none. Beyond eight outputs, several share
 * a bit of the group's number. */
static uint64_t sample(const struct router *router, struct route_state *route_state,
                       const struct batch *batch, uint64_t flows)
{
    const struct index_list *to = &route_state->route->to;
    uint64_t kept = 0;
    if (!route_state->selects)
        return flows;
    while (flows) {
        uint64_t first = flows & -flows, alike = flows;
        uint8_t group = 0;
        for (size_t slot = 0; slot < to->count; slot++) {
            uint64_t taken = router->taken[to->items[slot]];
            alike &= taken & first ? taken : ~taken;
            group |= (uint8_t)((taken & first) ? 1U << slot % 8 : 0);
        }
        kept |= route_state_sample_group(route_state, batch, alike, group);
        flows &= ~alike;
    }
    return kept;
}

/* Samples the records that a route has matched, and passes them to each of its outputs. The first route
 * that matches a record decides what an output gets, even if that route samples the record out. */
static void pass_to_outputs(const struct route_input *input, struct in_template *in_template,
                            struct candidate_route *candidate, const struct batch *batch, uint64_t matched)
{
    struct router *router = input->router;
    struct route_plan *route_plan = &candidate->route_plan;
    const struct route *route = route_plan->route_state->route;
    uint64_t selected = matched & find_untaken(router, route), kept = selected;
    if (layout_kind(batch->layout) == KIND_FLOW) {
        size_t index = (size_t)(route_plan->route_state - router->route_states);
        struct route_counters *counters = &router->routes[index];
        kept = sample(router, route_plan->route_state, batch, selected);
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
        struct route_job job;
        route_job_init(&job, input, in_template, route_plan, slot);
        job.matcher = &candidate->matcher;
        pass(&job, batch, fresh);
    }
}

/* Takes one batch from a listener through each route that can match it. */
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
        pass_to_outputs(input, in_template, candidate, batch, mask);
    }
    if (unrouted && !derived)
        in_domain_count_unrouted(in_template->domain, layout_kind(batch->layout), mask_count(unrouted));
}

struct ingest_sink router_sink(struct router *router, size_t listener)
{
    assert(listener < router->config->listener_count);
    return (struct ingest_sink){.records = route_records,
                                .template_gone = template_routes_release,
                                .domain_gone = domain_maps_release,
                                .take_over = router_take_over_domain,
                                .owner = &router->inputs[listener]};
}
