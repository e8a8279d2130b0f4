#include "weir/daemon/binding.h"

#include <stdlib.h>

static struct binding *bare_binding(struct in_template *source)
{
    if (!source->user)
        source->user = calloc(1, sizeof(struct binding));
    return source->user;
}

static void form_free(struct form *form)
{
    for (size_t slot = 0; form->formats && slot < form->route->to.count; slot++)
        out_template_release(form->formats[slot]);
    free(form->formats);
    recipe_free(form->recipe);
}

static void free_lanes(struct lane *lanes, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        matcher_free(&lanes[i].matcher);
        form_free(&lanes[i].form);
    }
    free(lanes);
}

/* Options records follow the flows: a route takes them unless no flow could match, and hides them only
 * if every flow would. */
static bool can_apply(const struct route *route, enum verdict verdict, enum record_kind kind)
{
    return route->drop && kind == KIND_OPTIONS ? verdict == VERDICT_ALWAYS : verdict != VERDICT_NEVER;
}

struct binding *binding_get(const struct entrance *entrance, struct in_template *source)
{
    struct binding *binding = bare_binding(source);
    if (!binding || binding->lanes_known)
        return binding;
    const struct config *config = entrance->router->config;
    const struct layout *layout = in_template_converted(source);
    struct sender sender = {&source->domain->session->peer, source->domain->key.id};
    struct buffer lanes = {0};
    bool ok = layout;
    for (const struct route *route = config->routes; ok && route < config->routes + config->route_count;
         route++) {
        struct lane lane = {.form.route = route};
        if (!route_listens_to(route, entrance->listener))
            continue;
        ok = matcher_bind(&lane.matcher, route->match, layout, sender);
        bool wanted = ok && can_apply(route, lane.matcher.verdict, layout_kind(layout));
        if (wanted)
            buffer_put(&lanes, &lane, sizeof lane);
        if (!wanted || lanes.failed)
            matcher_free(&lane.matcher);
    }
    if (!ok || lanes.failed) {
        free_lanes((struct lane *)lanes.data, lanes.len / sizeof(struct lane));
        return NULL;
    }
    binding->lanes = (struct lane *)lanes.data;
    binding->lane_count = lanes.len / sizeof(struct lane);
    binding->lanes_known = true;
    return binding;
}

struct form *list_form_get(struct in_template *source, const struct route *route)
{
    struct binding *binding = bare_binding(source);
    if (!binding)
        return NULL;
    struct list_form *each = binding->list_forms;
    while (each && each->form.route != route)
        each = each->next;
    if (!each && (each = malloc(sizeof *each))) {
        *each = (struct list_form){binding->list_forms, {.route = route}};
        binding->list_forms = each;
    }
    return each && form_compile(&each->form, source, true) ? &each->form : NULL;
}

bool form_compile(struct form *form, struct in_template *source, bool in_list)
{
    if (form->compiled)
        return true;
    /* Lists hold their records as the exporter wrote them. */
    struct layout *layout = in_list ? source->layout : in_template_converted(source);
    if (!form->formats)
        form->formats = calloc(form->route->to.count, sizeof(struct out_template *));
    if (!layout || !form->formats ||
        plan_compile(form->route, layout, in_list, &form->recipe) == PLAN_NO_MEMORY)
        return false;
    for (size_t i = 0; form->recipe && i < form->recipe->to->count; i++) {
        const struct field *field = &form->recipe->to->fields[i];
        bool is_id = field->element == IE_templateId || field->element == IE_observationDomainId;
        form->has_references |= is_id && form->recipe->sources[i] >= 0;
        form->may_hide_ids |= field->type == TYPE_unknown && field->length == VARIABLE_LENGTH;
    }
    return form->compiled = true;
}

struct feed *feed_get(struct router *router, struct in_domain *domain, size_t output)
{
    struct feed *feed = domain->user;
    while (feed && feed->output != output)
        feed = feed->next;
    if (feed || !(feed = malloc(sizeof *feed)))
        return feed;
    struct origin origin = {.address = domain->session->peer.endpoint.address, .domain = domain->key.id};
    *feed =
        (struct feed){domain->user, output, .domain = out_domain_acquire(router->outputs[output], &origin)};
    if (!feed->domain) {
        free(feed);
        return NULL;
    }
    return domain->user = feed;
}

static void pin(struct feed *feed, struct out_template *format)
{
    for (size_t i = 0; i < size_min(feed->pinned_count, PINNED_MAX); i++)
        if (feed->pinned[i] == format)
            return;
    struct out_template **place = &feed->pinned[feed->pinned_count++ % PINNED_MAX];
    out_template_release(*place);
    *place = out_template_ref(format);
}

struct out_template *form_format(struct router *router, struct form *form, struct in_template *source,
                                 size_t slot)
{
    if (form->formats[slot])
        return form->formats[slot];
    struct feed *feed = feed_get(router, source->domain, form->route->to.items[slot]);
    struct out_template *format =
        feed ? out_template_acquire(feed->domain, form->recipe->to, source->id) : NULL;
    if (format && out_template_is_essential(format))
        pin(feed, format);
    return form->formats[slot] = format;
}

void binding_template_gone(void *owner, struct in_template *gone)
{
    (void)owner;
    struct binding *binding = gone->user;
    free_lanes(binding->lanes, binding->lane_count);
    for (struct list_form *each = binding->list_forms, *next; each; each = next) {
        next = each->next;
        form_free(&each->form);
        free(each);
    }
    free(binding);
}

void binding_domain_gone(void *owner, struct in_domain *gone)
{
    (void)owner;
    for (struct feed *feed = gone->user, *next; feed; feed = next) {
        next = feed->next;
        for (size_t i = 0; i < PINNED_MAX; i++)
            out_template_release(feed->pinned[i]);
        out_domain_release(feed->domain);
        free(feed);
    }
}
