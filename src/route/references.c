/* An output has its own template and domain IDs, so whatever holds one inside a record is mapped too. */
#include "route/template_routes.h"

struct resolution {
    const struct passage *passage;
    bool may_hide_ids;
};

static bool resolve(void *owner, uint16_t template_id, struct sub_plan *plan)
{
    struct resolution *resolution = owner;
    const struct passage *passage = resolution->passage;
    struct in_template *source = in_domain_template(passage->source->domain, template_id);
    struct form *form = source ? list_form_get(source, passage->form->runner) : NULL;
    if (!form)
        return false;
    struct passage inner = passage_of(passage->entrance, source, form, passage->slot);
    if (form->plan.recipe && !passage_format(&inner))
        return false;
    *plan = (struct sub_plan){&form->plan,
                              form->plan.recipe ? out_template_id(inner.delivery.format) : template_id};
    resolution->may_hide_ids |= form->may_hide_ids;
    return true;
}

/* A vendor's opaque field may be a list, as yaf's are. Its templates never head a set of their own,
 * so all such templates go out, under the exporter's IDs where those are free. They go as they are,
 * because the steps cannot reach into such a field. */
static void export_dataless_templates(const struct passage *passage)
{
    struct router *router = passage->entrance->router;
    struct in_domain *domain = passage->source->domain;
    size_t output = passage->delivery.output;
    struct feed *feed = passage_feed(passage);
    if (!feed || feed->hidden_generation == domain->generation)
        return;
    struct list *head = &domain->templates[KIND_FLOW];
    for (struct list *node = head->previous; node != head; node = node->previous) {
        struct in_template *source = CONTAINER_OF(node, struct in_template, node);
        if (source->generation <= feed->hidden_generation)
            break;
        struct form *form = source->carried_data ? NULL : list_form_get(source, &router->untouched[output]);
        if (!form || !form->plan.recipe)
            continue;
        struct passage inner = passage_of(passage->entrance, source, form, 0);
        form->outlets->feed = feed;
        passage_format(&inner);
    }
    feed->hidden_generation = domain->generation;
}

static uint8_t *writable_field(const struct layout *layout, struct bytes record, size_t index)
{
    return (uint8_t *)record_field(layout, record, index).data;
}

static void map_domains(const struct passage *passage, struct bytes record)
{
    const struct recipe *recipe = passage->form->plan.recipe;
    const struct output *output = passage->entrance->router->outputs[passage->delivery.output];
    struct cursor cursor = cursor_over(record);
    for (size_t i = 0; i < recipe->to->count; i++) {
        struct bytes value = field_take(recipe->to->fields[i].length, &cursor);
        if (recipe->to->fields[i].element == IE_observationDomainId && value.len == 4 &&
            recipe->sources[i] >= 0) {
            /* The steps have disguised it already. */
            uint32_t named = load_u32(value.data);
            struct origin origin = passage->form->origin;
            if (named != origin.domain && named != origin.shown_domain)
                origin.domain = origin.shown_domain = named;
            store_u32((uint8_t *)value.data, output_map_domain(output, &origin));
        }
    }
}

/* Flow keys, and the like, are given by the position of their field: as a bitmap, or as an index. */
static void map_position(const struct layout *layout, struct bytes record, element_id element,
                         const struct recipe *described)
{
    enum { BITMAP_FIELDS = 64, INDEXED_FIELDS = 512 };
    int index = layout_find(layout, element);
    if (index < 0)
        return;
    bool is_bitmap = element != IE_informationElementIndex;
    struct bytes value = record_field(layout, record, (size_t)index);
    uint64_t before = load_uint(value), after = is_bitmap ? 0 : before;
    for (size_t to = 0; to < size_min(described->to->count, is_bitmap ? BITMAP_FIELDS : INDEXED_FIELDS);
         to++) {
        int from = described->sources[to];
        if (is_bitmap && from >= 0 && from < BITMAP_FIELDS)
            after |= (before >> from & 1) << to;
        else if (!is_bitmap && from >= 0 && (uint64_t)from == before)
            after = to;
    }
    store_uint((uint8_t *)value.data, value.len, after);
}

/* The next of the forms in which a template's records can reach the passage's output. */
static struct form *next_form(const struct passage *passage, struct in_template *described, size_t *lane,
                              struct out_template **format)
{
    struct binding *binding = binding_get(passage->entrance, described);
    size_t output = passage->delivery.output;
    while (binding && *lane < binding->lane_count) {
        struct lane *each = &binding->lanes[(*lane)++];
        const struct route *route = each->form.runner->route;
        bool takes_all = each->matcher.verdict == VERDICT_ALWAYS;
        if (takes_all && (route->drop || index_list_has(&route->to, output)))
            *lane = binding->lane_count;
        bool aggregated = layout_kind(described->layout) == KIND_FLOW &&
                          each->form.runner->aggregates_at < route->step_count;
        for (size_t slot = 0; slot < route->to.count && !aggregated; slot++) {
            struct passage other = passage_of(passage->entrance, described, &each->form, slot);
            if (route->to.items[slot] == output && form_compile(&each->form, described, PLAN_RECORDS) &&
                each->form.plan.recipe && (*format = passage_format(&other)))
                return &each->form;
        }
    }
    return NULL;
}

/* Queues one record that names a template. An options record is repeated for each form that the
 * template takes at the output, and dropped if there is none. */
static void pass_naming_template(const struct passage *passage, struct bytes record, size_t index)
{
    enum { FORMS_MAX = 32 };
    const struct layout *layout = passage->form->plan.recipe->to;
    uint16_t id = load_u16(writable_field(layout, record, index));
    struct in_template *described = in_domain_template(passage->source->domain, id);
    bool is_flow = layout_kind(layout) == KIND_FLOW;
    struct out_template *seen[FORMS_MAX], *format;
    size_t count = 0, lane = 0;
    struct buffer copy = {0};
    for (struct form *form; described && count < (is_flow ? 1 : FORMS_MAX) &&
                            (form = next_form(passage, described, &lane, &format));) {
        size_t earlier = 0;
        while (earlier < count && seen[earlier] != format)
            earlier++;
        if (earlier < count)
            continue;
        seen[count++] = format;
        if (is_flow) {
            store_u16(writable_field(layout, record, index), out_template_id(format));
            continue;
        }
        buffer_clear(&copy);
        buffer_put(&copy, record.data, record.len);
        if (copy.failed) {
            passage_refuse(passage, DROP_NO_ROOM, 1);
            continue;
        }
        store_u16(writable_field(layout, buffer_bytes(&copy), index), out_template_id(format));
        map_position(layout, buffer_bytes(&copy), IE_flowKeyIndicator, form->plan.recipe);
        map_position(layout, buffer_bytes(&copy), IE_mibIndexIndicator, form->plan.recipe);
        map_position(layout, buffer_bytes(&copy), IE_informationElementIndex, form->plan.recipe);
        deliver(&passage->delivery, buffer_bytes(&copy), 1);
    }
    buffer_free(&copy);
    if (is_flow || id < FIRST_TEMPLATE_ID)
        deliver(&passage->delivery, record, 1);
    else if (!count)
        passage_refuse(passage, DROP_NO_TEMPLATE, 1);
}

static void pass_mapped(const struct passage *passage, struct bytes records)
{
    const struct recipe *recipe = passage->form->plan.recipe;
    int index = layout_find(recipe->to, IE_templateId);
    struct batch batch;
    while (batch_take(&batch, recipe->to, &records)) {
        for (size_t i = 0; i < batch.count; i++) {
            map_domains(passage, batch_record(&batch, i));
            if (index >= 0 && recipe->to->fields[index].length == 2 && recipe->sources[index] >= 0)
                pass_naming_template(passage, batch_record(&batch, i), (size_t)index);
            else
                deliver(&passage->delivery, batch_record(&batch, i), 1);
        }
    }
}

void pass_with_references(const struct passage *passage, const struct batch *batch, uint64_t mask)
{
    struct router *router = passage->entrance->router;
    const struct form *form = passage->form;
    struct resolution resolution = {passage, form->may_hide_ids};
    struct list_context lists = {
        .runner = form->runner, .learnt = passage->delivery.learnt, .resolve = resolve, .owner = &resolution};
    buffer_clear(&router->scratch);
    recipe_append(form->plan.recipe, batch, mask, &lists, &router->scratch);
    mend_strings(&passage->delivery, &form->plan, router->scratch.data, router->scratch.len, lists.mended);
    if (resolution.may_hide_ids)
        export_dataless_templates(passage);
    router->routes[passage->delivery.route].withheld_fields += lists.withheld;
    if (lists.unreadable) {
        router->routes[passage->delivery.route].unreadable_lists += lists.unreadable;
        log_limited(
            &router->list_log, router->now->mono, LOG_LEVEL_WARN, "routing",
            "exporter %s, template %u: a list is malformed, nested too deeply or names an unknown template; "
            "its record goes on without that content",
            endpoint_label(&passage->source->domain->session->peer.endpoint).text, passage->source->id);
    }
    if (router->scratch.failed)
        passage_refuse(passage, DROP_NO_ROOM, mask_count(mask));
    else if (form->has_references)
        pass_mapped(passage, buffer_bytes(&router->scratch));
    else
        deliver(&passage->delivery, buffer_bytes(&router->scratch), mask_count(mask));
}
