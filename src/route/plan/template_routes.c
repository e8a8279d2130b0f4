#include "route/plan/template_routes.h"

#include "weir/wire/record/sampling.h"

#include <stdlib.h>

static struct template_routes *bare_template_routes(struct in_template *in_template)
{
    if (!in_template->user)
        in_template->user = calloc(1, sizeof(struct template_routes));
    return in_template->user;
}

static void route_plan_free(struct route_plan *route_plan)
{
    for (size_t slot = 0; route_plan->outputs && slot < route_plan->route_state->route->to.count; slot++) {
        out_template_release(route_plan->outputs[slot].out_template);
        out_template_release(route_plan->outputs[slot].anonymization_template);
    }
    free(route_plan->outputs);
    plan_free(&route_plan->plan);
}

static void free_candidates(struct candidate_route *candidates, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        matcher_free(&candidates[i].matcher);
        route_plan_free(&candidates[i].route_plan);
    }
    free(candidates);
}

/* Options records follow the flows: a route takes them unless no flow could match, and hides them only
 * if every flow would. */
static bool can_apply(const struct route *route, enum verdict verdict, enum record_kind kind)
{
    return route->drop && kind == KIND_OPTIONS ? verdict == VERDICT_ALWAYS : verdict != VERDICT_NEVER;
}

struct template_routes *template_routes_get(const struct route_input *input, struct in_template *in_template)
{
    struct template_routes *template_routes = bare_template_routes(in_template);
    if (!template_routes || template_routes->candidates_known)
        return template_routes;
    const struct config *config = input->router->config;
    const struct layout *layout = in_template_converted(in_template);
    struct exporter_id exporter = {&in_template->domain->session->peer, in_template->domain->key.id};
    struct buffer candidates = {0};
    bool ok = layout;
    for (const struct route *route = config->routes; ok && route < config->routes + config->route_count;
         route++) {
        struct candidate_route candidate = {.route_plan.route_state =
                                                &input->router->route_states[route - config->routes]};
        if (!route_listens_to(route, input->listener))
            continue;
        ok = matcher_bind(&candidate.matcher, route->match, layout, exporter);
        bool wanted = ok && can_apply(route, candidate.matcher.verdict, layout_kind(layout));
        if (wanted)
            buffer_put(&candidates, &candidate, sizeof candidate);
        if (!wanted || candidates.failed)
            matcher_free(&candidate.matcher);
    }
    if (!ok || candidates.failed) {
        free_candidates((struct candidate_route *)candidates.data,
                        candidates.len / sizeof(struct candidate_route));
        return NULL;
    }
    template_routes->candidates = (struct candidate_route *)candidates.data;
    template_routes->candidate_count = candidates.len / sizeof(struct candidate_route);
    template_routes->candidates_known = true;
    return template_routes;
}

struct route_plan *list_plan_get(struct in_template *in_template, struct route_state *route_state)
{
    struct template_routes *template_routes = bare_template_routes(in_template);
    if (!template_routes)
        return NULL;
    struct list_plan *each = template_routes->list_plans;
    while (each && each->route_plan.route_state != route_state)
        each = each->next;
    if (!each && (each = malloc(sizeof *each))) {
        *each = (struct list_plan){template_routes->list_plans, {.route_state = route_state}};
        template_routes->list_plans = each;
    }
    return each && route_plan_compile(&each->route_plan, in_template, PLAN_IN_LIST) ? &each->route_plan
                                                                                    : NULL;
}

bool route_plan_compile(struct route_plan *route_plan, struct in_template *in_template, enum plan_use use)
{
    if (route_plan->compiled)
        return true;
    const struct route *route = route_plan->route_state->route;
    const struct in_domain *domain = in_template->domain;
    /* Lists hold their records as the exporter wrote them. */
    struct layout *layout = use == PLAN_IN_LIST ? in_template->layout : in_template_converted(in_template);
    if (!route_plan->outputs)
        route_plan->outputs = calloc(route->to.count, sizeof *route_plan->outputs);
    if (!layout || !route_plan->outputs ||
        !plan_compile(&route_plan->plan, route_plan->route_state, layout, use, &domain->types))
        return false;
    route_plan->in_list = use == PLAN_IN_LIST;
    struct ip_address address = domain->session->peer.endpoint.address;
    route_plan->origin = (struct origin){address, address, domain->key.id, domain->key.id};
    route_state_anonymize_origin(route_plan->route_state, route->step_count,
                                 &route_plan->origin.shown_address, &route_plan->origin.shown_domain);

    const struct transform *transform = route_plan->plan.transform;
    for (size_t i = 0; transform && i < transform->to->count; i++) {
        const struct field *field = &transform->to->fields[i];
        bool is_id = field->element == IE_templateId || field->element == IE_observationDomainId;
        route_plan->has_references |= is_id && transform->sources[i] >= 0;
        route_plan->may_hide_ids |= field->type == TYPE_unknown && field->length == VARIABLE_LENGTH;
    }
    route_plan->states_bare_rate =
        transform && layout_kind(transform->to) == KIND_OPTIONS && layout_states_bare_rate(transform->to);
    return route_plan->compiled = true;
}

struct route_job route_job_of(const struct route_input *input, struct in_template *in_template,
                              struct route_plan *route_plan, size_t slot)
{
    struct router *router = input->router;
    const struct route *route = route_plan->route_state->route;
    bool configured = route_plan->route_state != &router->untouched[route->to.items[slot]];

    /* Member by member: an initializer would first clear all of it, which shows in the cost of a message. */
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
    struct route_plan *route_plan = job->route_plan;
    struct in_domain *domain = job->in_template->domain;
    size_t output = job->destination.output;
    struct domain_map **known = &route_plan->outputs[job->slot].domain_map;
    for (struct domain_map *domain_map = domain->user; domain_map && !*known; domain_map = domain_map->next)
        if (domain_map->output == output &&
            memcmp(&domain_map->origin, &route_plan->origin, sizeof route_plan->origin) == 0)
            *known = domain_map;
    struct domain_map *domain_map = *known;
    if (domain_map)
        domain_map->wanted = true;
    if (domain_map || !(domain_map = malloc(sizeof *domain_map)))
        return domain_map;
    *domain_map = (struct domain_map){
        domain->user, output, route_plan->origin,
        .domain = out_domain_acquire(job->input->router->outputs[output], &route_plan->origin),
        .wanted = true};
    if (!domain_map->domain) {
        free(domain_map);
        return NULL;
    }
    return domain->user = *known = domain_map;
}

static void pin(struct domain_map *domain_map, struct out_template *out_template)
{
    for (size_t i = 0; i < PINNED_MAX; i++)
        if (domain_map->pinned[i] == out_template)
            return;
    struct out_template **place = domain_map->pinned;
    while (place < domain_map->pinned + PINNED_MAX && *place)
        place++;
    if (place == domain_map->pinned + PINNED_MAX)
        place = &domain_map->pinned[domain_map->evictions++ % PINNED_MAX];
    out_template_release(*place);
    *place = out_template_ref(out_template);
}

static bool needs_stamp(const struct route_job *job, const struct layout *layout)
{
    const struct destination *destination = &job->destination;
    return destination->router->config->outputs[destination->output].stamp_exporter &&
           destination->exporter->len && !job->route_plan->in_list &&
           layout_find(layout, IE_exporterIPv4Address) < 0 && layout_find(layout, IE_exporterIPv6Address) < 0;
}

/* Flows can take several routes to one output, and a notice of anonymisation holds for a whole template. */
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
    const struct plan *plan = &job->route_plan->plan;
    struct route_plan_output *worker_output = &job->route_plan->outputs[job->slot];
    struct domain_map *domain_map = worker_output->out_template ? NULL : route_job_domain_map(job);
    if (domain_map && (worker_output->stamps = needs_stamp(job, plan->transform->to)))
        worker_output->out_template = acquire_stamped(job, domain_map, plan->transform->to);
    else if (domain_map)
        worker_output->out_template = acquire(job, domain_map, plan->transform->to);
    job->destination.stamp = worker_output->stamps ? job->destination.exporter : NULL;
    job->destination.layout = plan->transform->to;
    job->destination.out_template = worker_output->out_template;
    if (domain_map && worker_output->out_template) {
        if (out_template_is_essential(worker_output->out_template))
            pin(domain_map, worker_output->out_template);
        worker_output->anonymization_template = generate_anonymization_options(job->destination, plan);
    }
    return worker_output->out_template;
}

void template_routes_free(struct template_routes *template_routes)
{
    free_candidates(template_routes->candidates, template_routes->candidate_count);
    for (struct list_plan *each = template_routes->list_plans, *next; each; each = next) {
        next = each->next;
        route_plan_free(&each->route_plan);
        free(each);
    }
    free(template_routes);
}

void router_template_gone(struct in_template *gone)
{
    template_routes_free(gone->user);
}

void domain_map_free(struct domain_map *domain_map)
{
    for (size_t i = 0; i < PINNED_MAX; i++)
        out_template_release(domain_map->pinned[i]);
    for (size_t i = 0; i < COUNT_OF(domain_map->rate_templates); i++)
        out_template_release(domain_map->rate_templates[i]);
    out_domain_release(domain_map->domain);
    free(domain_map);
}

void router_domain_gone(struct in_domain *gone)
{
    for (struct domain_map *domain_map = gone->user, *next; domain_map; domain_map = next) {
        next = domain_map->next;
        domain_map_free(domain_map);
    }
}
