/* Binds each route's match to an incoming template, and keeps the routes that can match. */
#include "route/plan/template_routes.h"

#include <stdlib.h>

static struct template_routes *bare_template_routes(struct in_template *in_template)
{
    if (!in_template->user)
        in_template->user = calloc(1, sizeof(struct template_routes));
    return in_template->user;
}

static void free_candidates(struct candidate_route *candidates, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        matcher_free(&candidates[i].matcher);
        route_plan_free(&candidates[i].route_plan);
    }
    free(candidates);
}

/* Options records follow the flows. A route takes them if any flow could match, and a `drop` route hides
 * them only if every flow would match. */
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
    struct peer peer = in_domain_exporter(in_template->domain);
    struct exporter_id exporter = {&peer, in_template->domain->context.exporter.domain,
                                   named_exporter_label(in_template->domain->context.named)};
    struct buffer candidates = {0};
    bool ok = layout;
    for (const struct route *route = config->routes; ok && route < config->routes + config->route_count;
         route++) {
        struct candidate_route candidate = {.route_plan.route_state =
                                                &input->router->route_states[route - config->routes]};
        if (!route_listens_to(route, input->listener))
            continue;
        ok = matcher_bind(&candidate.matcher, route->match, layout, exporter);
        if (candidate.matcher.only_in_packet)
            log_limited(
                &input->router->packet_log, input->router->now->mono, LOG_LEVEL_WARN, "routing",
                "route %s cannot see %s in some flows of exporter %s, as they have it only inside a packet section; the test is false for them",
                route->name, candidate.matcher.only_in_packet, ip_label(&peer.endpoint.address).text);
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

void template_routes_release(struct in_template *gone)
{
    template_routes_free(gone->user);
}
