/* Gives a route job its outgoing domain and template. */
#include "route/export/route_job.h"

#include "route/export/destination.h"
#include "route/export/generated_options.h"
#include "route/export/profile_fields.h"
#include "route/export/stamps.h"
#include "weir/wire/record/sampling.h"

#include <assert.h>

void route_job_init(struct route_job *job, const struct route_input *input, struct in_template *in_template,
                    struct route_plan *route_plan, size_t slot)
{
    struct router *router = input->router;
    const struct route *route = route_plan->route_state->route;
    bool configured = route_plan->route_state != &router->without_steps[route->to.items[slot]];

    /* An initialiser would clear or copy the whole struct, which shows in the cost of a message. */
    job->input = input;
    job->in_template = in_template;
    job->route_plan = route_plan;
    job->matcher = NULL;
    job->slot = slot;
    job->destination.router = router;
    job->destination.route = configured ? (size_t)(route_plan->route_state - router->route_states) : 0;
    job->destination.output = route->to.items[slot];
    job->destination.out_template = NULL;
    job->destination.exporter = &route_plan->origin.shown_address;
    job->destination.peer = &in_template->domain->session->peer;
    job->destination.exporter_types = &in_template->domain->types;
    job->destination.context = &in_template->domain->context;
    job->destination.stamps = NULL;
    job->destination.values = (struct stamp_values){.exporter = &route_plan->shown_origin.address, .rate = 1};
    job->destination.rates_go_to = NULL;
}

struct domain_map *route_job_domain_map(const struct route_job *job)
{
    assert(job->route_plan->compiled);
    size_t output = job->destination.output;
    struct domain_map **known = &job->route_plan->outputs[job->slot].domain_map;
    if (!*known && (*known = domain_map_get(job->in_template->domain, output,
                                            job->input->router->outputs[output], &job->route_plan->origin)))
        out_domain_name_origin((*known)->domain, &job->route_plan->shown_origin);
    if (*known)
        (*known)->wanted = true;
    return *known;
}

/* Flows can take several routes to one output. An options record on anonymisation holds for a whole
 * template, so routes that anonymise differently must not share one. Records inside lists get no stamps. */
static void acquire(const struct route_job *job, struct domain_map *domain_map)
{
    struct route_plan *route_plan = job->route_plan;
    struct route_plan_output *plan_output = &route_plan->outputs[job->slot];
    const struct output_config *output = destination_output(&job->destination);
    const struct transform *transform = route_plan->plan.transform;
    struct stamp_needs *needs = &plan_output->needs;
    needs->exporter_len = route_plan->shown_origin.address.len;
    needs->rate |= route_plan->rate_fields == RATE_FIELDS_PARTIAL || domain_map->stated_rates->in_records;
    needs->rate |= profile_has(output->profile, PROFILE_RESTATES);
    if (layout_kind(transform->to) == KIND_OPTIONS && !route_plan->in_list &&
        !profile_takes_options(output, transform->to))
        return;
    int other_family =
        needs->other_family ? -1 : stamps_find_other_family(transform->to, output, needs->exporter_len);
    plan_output->other_family_field = other_family < 0 ? -1 : transform->sources[other_family];
    route_plan->serial = ++job->input->router->plan_serial;
    if (!route_plan->in_list && !stamps_compile(&plan_output->stamps, transform->to, output, *needs))
        return;
    struct layout *layout = plan_output->stamps ? plan_output->stamps->to : transform->to;
    uint64_t metadata = layout_kind(layout) == KIND_FLOW ? plan_hash_techniques(&route_plan->plan, 0) : 0;
    if (!(plan_output->out_template =
              out_template_acquire(domain_map->domain, layout, job->in_template->id, metadata)))
        route_plan_release_output(plan_output);
}

struct out_template *route_job_out_template(struct route_job *job)
{
    assert(job->route_plan->compiled && job->route_plan->plan.transform);
    struct route_plan_output *plan_output = &job->route_plan->outputs[job->slot];
    struct domain_map *domain_map = plan_output->out_template ? NULL : route_job_domain_map(job);
    if (domain_map)
        acquire(job, domain_map);
    job->destination.stamps = plan_output->stamps;
    job->destination.out_template = plan_output->out_template;
    bool states_rates = job->route_plan->has_rate_statements &&
                        !profile_has(destination_output(&job->destination)->profile, PROFILE_RESTATES);
    job->destination.rates_go_to = states_rates ? plan_output->domain_map : NULL;
    if (domain_map && plan_output->out_template) {
        if (out_template_is_essential(plan_output->out_template))
            domain_map_pin(domain_map, plan_output->out_template);
        plan_output->anonymization_template =
            generate_anonymization_options(job->destination, &job->route_plan->plan);
    }
    return plan_output->out_template;
}

struct out_template *route_job_renew_out_template(struct route_job *job)
{
    route_plan_release_output(&job->route_plan->outputs[job->slot]);
    return route_job_out_template(job);
}

/* Returns whether a `set` step gives the rate before any step multiplies by it. */
static bool is_rate_given(const struct route *route)
{
    size_t at = 0;
    while (at < route->step_count && !route->steps[at].ops->aggregates &&
           !route->steps[at].ops->use_flow_rate)
        at++;
    return route_rate_change(route, at).fixed;
}

void route_job_count_unscaled(const struct route_job *job, const struct batch *batch, uint64_t mask)
{
    struct router *router = job->destination.router;
    const struct route *route = job->route_plan->route_state->route;
    const struct layout *layout = batch->layout;
    size_t unscaled = 0;
    if (!layout_names_samplers(layout) || is_rate_given(route))
        return;
    EACH_BIT (i, mask)
        unscaled += batch_rate(batch, i)->source == RATE_SOURCE_UNKNOWN &&
                    record_names_sampler(layout, batch_record(batch, i));
    router->routes[job->destination.route].unscaled += unscaled;
    if (unscaled)
        log_limited(
            &router->rate_log, router->now->mono, LOG_LEVEL_WARN, "routing",
            "route %s leaves flows of exporter %s unscaled, as their sampler's rate has not come; 'sampling: {default: N}' under 'exporters' gives one",
            route->name, ip_label(&job->in_template->domain->context.exporter.address).text);
}

void route_job_refuse(const struct route_job *job, enum drop reason, size_t count)
{
    struct router *router = job->input->router;
    const struct domain_map *domain_map = job->route_plan->compiled ? route_job_domain_map(job) : NULL;
    if (!router->resending_options)
        output_refuse(router->outputs[job->destination.output], domain_map ? domain_map->domain : NULL,
                      layout_kind(job->in_template->layout), reason, count, router->now->mono);
}
