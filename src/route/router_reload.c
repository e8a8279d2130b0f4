/* A new router takes the domains over from the one before, so that collectors keep the templates that have
 * not changed, and learn the options that have. */
#include "route/template_routes.h"

static void inherit_route(struct router *router, size_t index, const struct router *former,
                          size_t former_index)
{
    struct runner *runner = &router->runners[index];
    const struct runner *before = &former->runners[former_index];
    router->routes[index] = former->routes[former_index];
    for (size_t i = 0; i < size_min(runner->route->step_count, before->route->step_count); i++)
        if (runner->route->steps[i].sample.one_in == before->route->steps[i].sample.one_in)
            runner->steps[i].to_skip = before->steps[i].to_skip;
}

void router_succeed(struct router *router, struct router *former, const size_t *heirs)
{
    router->heirs = heirs;
    for (size_t i = 0; i < router->config->route_count; i++)
        for (size_t j = 0; j < former->config->route_count; j++)
            if (strcmp(router->config->routes[i].name, former->config->routes[j].name) == 0)
                inherit_route(router, i, former, j);
}

/* The rate that such a template stated may no longer hold. */
static void unpin(const struct form_outlet *outlet)
{
    for (size_t i = 0; i < PINNED_MAX; i++) {
        if (outlet->feed->pinned[i] == outlet->format) {
            out_template_release(outlet->format);
            outlet->feed->pinned[i] = NULL;
        }
    }
}

/* Gives the template its form at the output under the route of this name, if that is still there. */
static void renew(const struct entrance *entrance, struct in_template *source, const char *route_name,
                  size_t output)
{
    struct binding *binding = binding_get(entrance, source);
    for (size_t i = 0; binding && i < binding->lane_count; i++) {
        struct form *form = &binding->lanes[i].form;
        const struct route *route = form->runner->route;
        bool aggregated =
            layout_kind(source->layout) == KIND_FLOW && form->runner->aggregates_at < route->step_count;
        for (size_t slot = 0; slot < route->to.count && !aggregated; slot++) {
            struct passage passage = passage_of(entrance, source, form, slot);
            if (route->to.items[slot] == output && strcmp(route->name, route_name) == 0 &&
                form_compile(form, source, PLAN_RECORDS) && form->plan.recipe)
                passage_format(&passage);
        }
    }
}

/* What the former binding has of the outputs stays alive until the new one has it too. */
static void rebind(const struct entrance *entrance, struct in_template *source)
{
    struct binding *former = source->user;
    source->user = NULL;
    for (size_t i = 0; i < former->lane_count; i++) {
        const struct form *form = &former->lanes[i].form;
        const struct route *route = form->runner->route;
        for (size_t slot = 0; form->outlets && slot < route->to.count; slot++) {
            if (!form->outlets[slot].format)
                continue;
            unpin(&form->outlets[slot]);
            renew(entrance, source, route->name, entrance->router->heirs[route->to.items[slot]]);
        }
    }
    binding_free(former);
}

/* An anonymised scope is another subject, so its record does not replace the one that showed the real value.
 */
static void forget_unanonymised(const struct binding *binding)
{
    for (size_t i = 0; i < binding->lane_count; i++) {
        const struct form *form = &binding->lanes[i].form;
        for (size_t slot = 0; form->outlets && slot < form->runner->route->to.count; slot++)
            if (form->outlets[slot].notice)
                out_template_forget_unconfirmed(form->outlets[slot].format);
    }
}

static void free_unwanted_feeds(struct in_domain *domain)
{
    struct feed *first = domain->user;
    for (struct feed **at = &first, *feed; (feed = *at);) {
        if (feed->wanted) {
            at = &feed->next;
        } else {
            *at = feed->next;
            feed_free(feed);
        }
    }
    domain->user = first;
}

void succession_take_over(void *owner, struct in_domain *domain)
{
    const struct entrance *entrance = owner;
    struct router *router = entrance->router;
    for (struct feed *feed = domain->user; feed; feed = feed->next) {
        feed->output = router->heirs[feed->output];
        feed->wanted = false;
        feed->hidden_generation = 0;
    }
    router->restating = true;
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++)
        LIST_EACH (source, &domain->templates[kind], struct in_template, node)
            if (source->user)
                rebind(entrance, source);
    in_domain_restate(domain);
    router->restating = false;
    LIST_EACH (source, &domain->templates[KIND_OPTIONS], struct in_template, node)
        if (source->user)
            forget_unanonymised(source->user);
    free_unwanted_feeds(domain);
}

void router_list_outgoing(const struct router *router, const struct in_domain *domain, struct buffer *out)
{
    for (const struct feed *feed = domain->user; feed; feed = feed->next) {
        size_t output = list_linked(&domain->stale_node) ? router->heirs[feed->output] : feed->output;
        if (output != NO_HEIR && !router->config->outputs[output].is_copy)
            buffer_put(out, &(struct outgoing){output, out_domain_id(feed->domain)}, sizeof(struct outgoing));
    }
}
