/* An output has its own template IDs and domain IDs. This file maps the IDs that stand inside records. */
#include "route/export/references.h"

#include "route/export/destination.h"
#include "route/export/stamps.h"
#include "route/plan/template_routes.h"

struct list_resolution {
    const struct route_job *job;
    bool may_hide_ids;
};

/* A collector that gets no lists must not get their templates either, as it may refuse their fields. */
static bool gets_lists(const struct route_job *job)
{
    return !profile_has(destination_output(&job->destination)->profile, PROFILE_NO_LISTS);
}

/* Finds the plan and the outgoing ID of a template that a list names. */
static bool resolve(void *owner, uint16_t template_id, struct sub_plan *plan)
{
    struct list_resolution *resolution = owner;
    const struct route_job *job = resolution->job;
    struct in_template *in_template = in_domain_template(job->in_template->domain, template_id);
    struct route_plan *route_plan =
        in_template ? list_plan_get(in_template, job->route_plan->route_state) : NULL;
    if (!route_plan)
        return false;
    struct route_job inner;
    route_job_init(&inner, job->input, in_template, route_plan, job->slot);
    bool has_out_template = route_plan->plan.transform && gets_lists(job);
    if (has_out_template && !route_job_out_template(&inner))
        return false;
    *plan = (struct sub_plan){
        &route_plan->plan, has_out_template ? out_template_id(inner.destination.out_template) : template_id};
    resolution->may_hide_ids |= route_plan->may_hide_ids;
    return true;
}

/* A vendor's opaque field may be a list, as yaf's fields are. The templates of such a list never head a set
 * of their own. So weir exports every template that has carried no data, under the exporter's ID if that is
 * free. These templates leave unchanged, because the steps cannot reach into an opaque field. */
static void export_dataless_templates(const struct route_job *job)
{
    struct router *router = job->input->router;
    struct in_domain *domain = job->in_template->domain;
    size_t output = job->destination.output;
    struct domain_map *domain_map = route_job_domain_map(job);
    if (!domain_map || domain_map->dataless_generation == domain->generation)
        return;
    struct list *head = &domain->templates[KIND_FLOW];
    for (struct list *node = head->previous; node != head; node = node->previous) {
        struct in_template *in_template = CONTAINER_OF(node, struct in_template, node);
        if (in_template->generation <= domain_map->dataless_generation)
            break;
        struct route_plan *route_plan =
            in_template->carried_data ? NULL : list_plan_get(in_template, &router->without_steps[output]);
        if (!route_plan || !route_plan->plan.transform)
            continue;
        struct route_job inner;
        route_job_init(&inner, job->input, in_template, route_plan, 0);
        route_plan->outputs->domain_map = domain_map;
        route_job_out_template(&inner);
    }
    domain_map->dataless_generation = domain->generation;
}

static uint8_t *writable_field(const struct layout *layout, struct bytes record, size_t index)
{
    return (uint8_t *)record_field(layout, record, index).data;
}

/* Replaces each observationDomainId in the record by the ID that this domain has at the output. */
static void map_domains(const struct route_job *job, struct bytes record)
{
    const struct transform *transform = job->route_plan->plan.transform;
    const struct output *output = job->input->router->outputs[job->destination.output];
    struct cursor cursor = cursor_over(record);
    for (size_t i = 0; i < transform->to->count; i++) {
        struct bytes value = field_take(transform->to->fields[i].length, &cursor);
        if (transform->to->fields[i].element == IE_observationDomainId && value.len == 4 &&
            transform->sources[i] >= 0) {
            /* The steps have already anonymised this ID. */
            uint32_t named = load_u32(value.data);
            struct origin origin = job->route_plan->origin;
            uint32_t incoming = job->in_template->domain->key.id, shown_incoming = incoming;
            if (incoming != origin.domain) /* the domain has a trusted origin */
                route_state_anonymize_origin(job->route_plan->route_state,
                                             job->route_plan->route_state->route->step_count,
                                             &(struct ip_address){0}, &shown_incoming);
            if (named != origin.domain && named != origin.shown_domain && named != incoming &&
                named != shown_incoming)
                origin.domain = origin.shown_domain = named;
            store_u32((uint8_t *)value.data, output_map_domain(output, &origin));
        }
    }
}

/* Some options name fields of another template by position, in a bitmap or by an index. The steps or the
 * profile may have moved those fields, so the positions must follow. */
static void map_position(const struct layout *layout, struct bytes record, element_id element,
                         const struct transform *steps, const struct transform *stamps)
{
    enum { BITMAP_FIELDS = 64, INDEXED_FIELDS = 512 };
    int index = layout_find(layout, element);
    if (index < 0)
        return;
    bool is_bitmap = element != IE_informationElementIndex;
    struct bytes value = record_field(layout, record, (size_t)index);
    bool found = false; /* a profile adds its copies of a field after the field itself */
    uint64_t before = load_uint(value), after = is_bitmap ? 0 : before;
    for (size_t to = 0;
         to < size_min((stamps ? stamps : steps)->to->count, is_bitmap ? BITMAP_FIELDS : INDEXED_FIELDS);
         to++) {
        int from = stamps_source(stamps, to) < 0 ? -1 : steps->sources[stamps_source(stamps, to)];
        if (is_bitmap && from >= 0 && from < BITMAP_FIELDS) {
            after |= (before >> from & 1) << to;
        } else if (!is_bitmap && from >= 0 && (uint64_t)from == before && (!found || !stamps)) {
            after = to;
            found = true;
        }
    }
    store_uint((uint8_t *)value.data, value.len, after);
}

/* Returns the next plan by which records of `described` can reach the job's output, or NULL after the last.
 */
static struct route_plan *next_route_plan(const struct route_job *job, struct in_template *described,
                                          size_t *candidate, struct route_plan_output **plan_output)
{
    struct template_routes *template_routes = template_routes_get(job->input, described);
    size_t output = job->destination.output;
    while (template_routes && *candidate < template_routes->candidate_count) {
        struct candidate_route *each = &template_routes->candidates[(*candidate)++];
        const struct route *route = each->route_plan.route_state->route;
        bool takes_all = each->matcher.verdict == VERDICT_ALWAYS;
        if (takes_all && (route->drop || index_list_has(&route->to, output)))
            *candidate = template_routes->candidate_count;
        bool aggregated = layout_kind(described->layout) == KIND_FLOW &&
                          each->route_plan.route_state->aggregates_at < route->step_count;
        for (size_t slot = 0; slot < route->to.count && !aggregated; slot++) {
            struct route_job other;
            route_job_init(&other, job->input, described, &each->route_plan, slot);
            if (route->to.items[slot] == output &&
                route_plan_compile(&each->route_plan, described, PLAN_RECORDS) &&
                each->route_plan.plan.transform && route_job_out_template(&other)) {
                *plan_output = &each->route_plan.outputs[slot];
                return &each->route_plan;
            }
        }
    }
    return NULL;
}

/* Queues one record that names a template. An options record is repeated for each outgoing template that
 * the named one has at this output. It is dropped if there is none. */
static void pass_naming_template(const struct route_job *job, struct bytes record, size_t index)
{
    enum { ROUTE_PLANS_MAX = 32 };
    const struct layout *layout = job->route_plan->plan.transform->to;
    uint16_t id = load_u16(writable_field(layout, record, index));
    struct in_template *described = in_domain_template(job->in_template->domain, id);
    bool is_flow = layout_kind(layout) == KIND_FLOW;
    struct out_template *seen[ROUTE_PLANS_MAX];
    struct route_plan_output *plan_output;
    size_t count = 0, candidate = 0;
    struct buffer copy = {0};
    for (struct route_plan *route_plan;
         described && count < (is_flow ? 1 : ROUTE_PLANS_MAX) &&
         (route_plan = next_route_plan(job, described, &candidate, &plan_output));) {
        struct out_template *out_template = plan_output->out_template;
        size_t earlier = 0;
        while (earlier < count && seen[earlier] != out_template)
            earlier++;
        if (earlier < count)
            continue;
        seen[count++] = out_template;
        if (is_flow) {
            store_u16(writable_field(layout, record, index), out_template_id(out_template));
            continue;
        }
        buffer_clear(&copy);
        buffer_put(&copy, record.data, record.len);
        if (copy.failed) {
            route_job_refuse(job, DROP_NO_ROOM, 1);
            continue;
        }
        store_u16(writable_field(layout, buffer_bytes(&copy), index), out_template_id(out_template));
        static const element_id positions[] = {IE_flowKeyIndicator, IE_mibIndexIndicator,
                                               IE_informationElementIndex};
        for (size_t i = 0; i < COUNT_OF(positions); i++)
            map_position(layout, buffer_bytes(&copy), positions[i], route_plan->plan.transform,
                         plan_output->stamps);
        destination_push(&job->destination, buffer_bytes(&copy), 1);
    }
    buffer_free(&copy);
    if (is_flow || id < FIRST_TEMPLATE_ID)
        destination_push(&job->destination, record, 1);
    else if (!count)
        route_job_refuse(job, DROP_NO_TEMPLATE, 1);
}

static void pass_mapped(const struct route_job *job, struct bytes records)
{
    const struct transform *transform = job->route_plan->plan.transform;
    int index = layout_find(transform->to, IE_templateId);
    struct batch batch;
    while (batch_take(&batch, transform->to, &records)) {
        for (size_t i = 0; i < batch.count; i++) {
            map_domains(job, batch_record(&batch, i));
            if (index >= 0 && transform->to->fields[index].length == 2 && transform->sources[index] >= 0)
                pass_naming_template(job, batch_record(&batch, i), (size_t)index);
            else
                destination_push(&job->destination, batch_record(&batch, i), 1);
        }
    }
}

void pass_with_references(const struct route_job *job, const struct batch *batch, uint64_t mask)
{
    struct router *router = job->input->router;
    const struct route_plan *route_plan = job->route_plan;
    struct list_resolution resolution = {job, route_plan->may_hide_ids};
    struct list_context lists = {.route_state = route_plan->route_state,
                                 .exporter_types = job->destination.exporter_types,
                                 .resolve = resolve,
                                 .owner = &resolution};
    buffer_clear(&router->scratch);
    transform_append(route_plan->plan.transform, batch, mask, &lists, &router->scratch);
    destination_fix_utf8(&job->destination, &route_plan->plan, router->scratch.data, router->scratch.len,
                         lists.fixed_strings);
    if (resolution.may_hide_ids && gets_lists(job))
        export_dataless_templates(job);
    router->routes[job->destination.route].withheld_fields += lists.withheld;
    if (lists.unreadable) {
        router->routes[job->destination.route].unreadable_lists += lists.unreadable;
        log_limited(
            &router->list_log, router->now->mono, LOG_LEVEL_WARN, "routing",
            "exporter %s, template %u: a list is malformed, nested too deeply or names an unknown template; "
            "its record goes on without that content",
            endpoint_label(&job->in_template->domain->session->peer.endpoint).text, job->in_template->id);
    }
    if (router->scratch.failed)
        route_job_refuse(job, DROP_NO_ROOM, mask_count(mask));
    else if (route_plan->has_references)
        pass_mapped(job, buffer_bytes(&router->scratch));
    else
        destination_push(&job->destination, buffer_bytes(&router->scratch), mask_count(mask));
}
