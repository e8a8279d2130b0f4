/* Gives a route job its outgoing domain and template. */
#include "route/export/route_job.h"

#include "route/export/generated_options.h"

#include <assert.h>

struct route_job route_job_of(const struct route_input *input, struct in_template *in_template,
                              struct route_plan *route_plan, size_t slot)
{
    struct router *router = input->router;
    const struct route *route = route_plan->route_state->route;
    bool configured = route_plan->route_state != &router->without_steps[route->to.items[slot]];

    /* An initialiser would first clear the whole struct, which shows in the cost of a message. */
    struct route_job job;
    job.input = input;
    job.in_template = in_template;
    job.route_plan = route_plan;
    job.slot = slot;
    job.destination.router = router;
    job.destination.route = configured ? (size_t)(route_plan->route_state - router->route_states) : 0;
    job.destination.output = route->to.items[slot];
    job.destination.out_template = NULL;
    job.destination.exporter = &route_plan->origin.shown_address;
    job.destination.peer = &in_template->domain->session->peer;
    job.destination.exporter_types = &in_template->domain->types;
    job.destination.stamp = NULL;
    job.destination.layout = NULL;
    return job;
}

struct domain_map *route_job_domain_map(const struct route_job *job)
{
    assert(job->route_plan->compiled);
    size_t output = job->destination.output;
    struct domain_map **known = &job->route_plan->outputs[job->slot].domain_map;
    if (!*known)
        *known = domain_map_get(job->in_template->domain, output, job->input->router->outputs[output],
                                &job->route_plan->origin);
    if (*known)
        (*known)->wanted = true;
    return *known;
}

static bool needs_stamp(const struct route_job *job, const struct layout *layout)
{
    const struct destination *destination = &job->destination;
    return destination->router->config->outputs[destination->output].stamp_exporter &&
           destination->exporter->len && !job->route_plan->in_list &&
           layout_find(layout, IE_exporterIPv4Address) < 0 && layout_find(layout, IE_exporterIPv6Address) < 0;
}

/* Flows can take several routes to one output. An options record on anonymisation holds for a whole
 * template, so routes that anonymise differently must not share one. */
static struct out_template *acquire(const struct route_job *job, struct domain_map *domain_map,
                                    struct layout *layout)
{
    uint64_t metadata =
        layout_kind(layout) == KIND_FLOW ? plan_hash_techniques(&job->route_plan->plan, 0) : 0;
    return out_template_acquire(domain_map->domain, layout, job->in_template->id, metadata);
}

static struct out_template *acquire_stamped(const struct route_job *job, struct domain_map *domain_map,
                                            const struct layout *layout)
{
    uint16_t width = job->destination.exporter->len;
    struct layout *stamped = layout_new(layout->count + 1, layout->scope_count);
    if (!stamped)
        return NULL;
    memcpy(stamped->fields, layout->fields, layout->count * sizeof *layout->fields);
    stamped->fields[layout->count] = (struct field){
        .element = width == 4 ? IE_exporterIPv4Address : IE_exporterIPv6Address, .length = width};
    layout_seal(stamped);
    struct out_template *out_template = acquire(job, domain_map, stamped);
    layout_unref(stamped);
    return out_template;
}

struct out_template *route_job_out_template(struct route_job *job)
{
    assert(job->route_plan->compiled && job->route_plan->plan.transform);
    const struct plan *plan = &job->route_plan->plan;
    struct route_plan_output *plan_output = &job->route_plan->outputs[job->slot];
    struct domain_map *domain_map = plan_output->out_template ? NULL : route_job_domain_map(job);
    if (domain_map && (plan_output->stamps = needs_stamp(job, plan->transform->to)))
        plan_output->out_template = acquire_stamped(job, domain_map, plan->transform->to);
    else if (domain_map)
        plan_output->out_template = acquire(job, domain_map, plan->transform->to);
    job->destination.stamp = plan_output->stamps ? job->destination.exporter : NULL;
    job->destination.layout = plan->transform->to;
    job->destination.out_template = plan_output->out_template;
    if (domain_map && plan_output->out_template) {
        if (out_template_is_essential(plan_output->out_template))
            domain_map_pin(domain_map, plan_output->out_template);
        plan_output->anonymization_template = generate_anonymization_options(job->destination, plan);
    }
    return plan_output->out_template;
}

void route_job_refuse(const struct route_job *job, enum drop reason, size_t count)
{
    struct router *router = job->input->router;
    const struct domain_map *domain_map = job->route_plan->compiled ? route_job_domain_map(job) : NULL;
    if (!router->resending_options)
        output_refuse(router->outputs[job->destination.output], domain_map ? domain_map->domain : NULL,
                      layout_kind(job->in_template->layout), reason, count, router->now->mono);
}
