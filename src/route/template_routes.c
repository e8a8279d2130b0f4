#include "route/template_routes.h"

#include "weir/wire/record/sampling.h"

#include <stdlib.h>

static struct binding *bare_binding(struct in_template *source)
{
    if (!source->user)
        source->user = calloc(1, sizeof(struct binding));
    return source->user;
}

static void form_free(struct form *form)
{
    for (size_t slot = 0; form->outlets && slot < form->runner->route->to.count; slot++) {
        out_template_release(form->outlets[slot].format);
        out_template_release(form->outlets[slot].notice);
    }
    free(form->outlets);
    plan_free(&form->plan);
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
        struct lane lane = {.form.runner = &entrance->router->runners[route - config->routes]};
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

struct form *list_form_get(struct in_template *source, struct runner *runner)
{
    struct binding *binding = bare_binding(source);
    if (!binding)
        return NULL;
    struct list_form *each = binding->list_forms;
    while (each && each->form.runner != runner)
        each = each->next;
    if (!each && (each = malloc(sizeof *each))) {
        *each = (struct list_form){binding->list_forms, {.runner = runner}};
        binding->list_forms = each;
    }
    return each && form_compile(&each->form, source, PLAN_IN_LIST) ? &each->form : NULL;
}

bool form_compile(struct form *form, struct in_template *source, enum plan_use use)
{
    if (form->compiled)
        return true;
    const struct route *route = form->runner->route;
    const struct in_domain *domain = source->domain;
    /* Lists hold their records as the exporter wrote them. */
    struct layout *layout = use == PLAN_IN_LIST ? source->layout : in_template_converted(source);
    if (!form->outlets)
        form->outlets = calloc(route->to.count, sizeof *form->outlets);
    if (!layout || !form->outlets || !plan_compile(&form->plan, form->runner, layout, use, &domain->types))
        return false;
    form->in_list = use == PLAN_IN_LIST;
    struct ip_address address = domain->session->peer.endpoint.address;
    form->origin = (struct origin){address, address, domain->key.id, domain->key.id};
    runner_disguise(form->runner, route->step_count, &form->origin.shown_address, &form->origin.shown_domain);

    const struct recipe *recipe = form->plan.recipe;
    for (size_t i = 0; recipe && i < recipe->to->count; i++) {
        const struct field *field = &recipe->to->fields[i];
        bool is_id = field->element == IE_templateId || field->element == IE_observationDomainId;
        form->has_references |= is_id && recipe->sources[i] >= 0;
        form->may_hide_ids |= field->type == TYPE_unknown && field->length == VARIABLE_LENGTH;
    }
    form->states_bare_rate =
        recipe && layout_kind(recipe->to) == KIND_OPTIONS && layout_states_bare_rate(recipe->to);
    return form->compiled = true;
}

struct passage passage_of(const struct entrance *entrance, struct in_template *source, struct form *form,
                          size_t slot)
{
    struct router *router = entrance->router;
    const struct route *route = form->runner->route;
    bool configured = form->runner != &router->untouched[route->to.items[slot]];

    /* Member by member: an initializer would first clear all of it, which shows in the cost of a message. */
    struct passage passage;
    passage.entrance = entrance;
    passage.source = source;
    passage.form = form;
    passage.slot = slot;
    passage.delivery.router = router;
    passage.delivery.route = configured ? (size_t)(form->runner - router->runners) : 0;
    passage.delivery.output = route->to.items[slot];
    passage.delivery.format = NULL;
    passage.delivery.exporter = &form->origin.shown_address;
    passage.delivery.peer = &source->domain->session->peer;
    passage.delivery.learnt = &source->domain->types;
    passage.delivery.stamp = NULL;
    passage.delivery.layout = NULL;
    return passage;
}

struct feed *passage_feed(const struct passage *passage)
{
    struct form *form = passage->form;
    struct in_domain *domain = passage->source->domain;
    size_t output = passage->delivery.output;
    struct feed **known = &form->outlets[passage->slot].feed;
    for (struct feed *feed = domain->user; feed && !*known; feed = feed->next)
        if (feed->output == output && memcmp(&feed->origin, &form->origin, sizeof form->origin) == 0)
            *known = feed;
    struct feed *feed = *known;
    if (feed)
        feed->wanted = true;
    if (feed || !(feed = malloc(sizeof *feed)))
        return feed;
    *feed =
        (struct feed){domain->user, output, form->origin,
                      .domain = out_domain_acquire(passage->entrance->router->outputs[output], &form->origin),
                      .wanted = true};
    if (!feed->domain) {
        free(feed);
        return NULL;
    }
    return domain->user = *known = feed;
}

static void pin(struct feed *feed, struct out_template *format)
{
    for (size_t i = 0; i < PINNED_MAX; i++)
        if (feed->pinned[i] == format)
            return;
    struct out_template **place = feed->pinned;
    while (place < feed->pinned + PINNED_MAX && *place)
        place++;
    if (place == feed->pinned + PINNED_MAX)
        place = &feed->pinned[feed->evictions++ % PINNED_MAX];
    out_template_release(*place);
    *place = out_template_ref(format);
}

static bool needs_stamp(const struct passage *passage, const struct layout *layout)
{
    const struct delivery *delivery = &passage->delivery;
    return delivery->router->config->outputs[delivery->output].stamp_exporter && delivery->exporter->len &&
           !passage->form->in_list && layout_find(layout, IE_exporterIPv4Address) < 0 &&
           layout_find(layout, IE_exporterIPv6Address) < 0;
}

/* Flows can take several routes to one output, and a notice of anonymisation holds for a whole template. */
static struct out_template *acquire(const struct passage *passage, struct feed *feed, struct layout *layout)
{
    uint64_t metadata = layout_kind(layout) == KIND_FLOW ? plan_hash_techniques(&passage->form->plan, 0) : 0;
    return out_template_acquire(feed->domain, layout, passage->source->id, metadata);
}

static struct out_template *acquire_stamped(const struct passage *passage, struct feed *feed,
                                            const struct layout *layout)
{
    uint16_t width = passage->delivery.exporter->len;
    struct layout *stamped = layout_new(layout->count + 1, layout->scope_count);
    if (!stamped)
        return NULL;
    memcpy(stamped->fields, layout->fields, layout->count * sizeof *layout->fields);
    stamped->fields[layout->count] = (struct field){
        .element = width == 4 ? IE_exporterIPv4Address : IE_exporterIPv6Address, .length = width};
    layout_seal(stamped);
    struct out_template *format = acquire(passage, feed, stamped);
    layout_unref(stamped);
    return format;
}

struct out_template *passage_format(struct passage *passage)
{
    const struct plan *plan = &passage->form->plan;
    struct form_outlet *outlet = &passage->form->outlets[passage->slot];
    struct feed *feed = outlet->format ? NULL : passage_feed(passage);
    if (feed && (outlet->stamps = needs_stamp(passage, plan->recipe->to)))
        outlet->format = acquire_stamped(passage, feed, plan->recipe->to);
    else if (feed)
        outlet->format = acquire(passage, feed, plan->recipe->to);
    passage->delivery.stamp = outlet->stamps ? passage->delivery.exporter : NULL;
    passage->delivery.layout = plan->recipe->to;
    passage->delivery.format = outlet->format;
    if (feed && outlet->format) {
        if (out_template_is_essential(outlet->format))
            pin(feed, outlet->format);
        outlet->notice = notice_anonymization(passage->delivery, plan);
    }
    return outlet->format;
}

void binding_free(struct binding *binding)
{
    free_lanes(binding->lanes, binding->lane_count);
    for (struct list_form *each = binding->list_forms, *next; each; each = next) {
        next = each->next;
        form_free(&each->form);
        free(each);
    }
    free(binding);
}

void binding_template_gone(struct in_template *gone)
{
    binding_free(gone->user);
}

void feed_free(struct feed *feed)
{
    for (size_t i = 0; i < PINNED_MAX; i++)
        out_template_release(feed->pinned[i]);
    for (size_t i = 0; i < COUNT_OF(feed->rate_formats); i++)
        out_template_release(feed->rate_formats[i]);
    out_domain_release(feed->domain);
    free(feed);
}

void binding_domain_gone(struct in_domain *gone)
{
    for (struct feed *feed = gone->user, *next; feed; feed = next) {
        next = feed->next;
        feed_free(feed);
    }
}
