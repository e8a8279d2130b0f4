/* Prints the end of `weir try`: warnings about routes that do not fit the capture, and what each route did.
 */
#include "cli/commands/try_report.h"

#include <inttypes.h>

/* The check of one route against the templates of the capture. */
struct inspection {
    const struct route *route;
    const struct dictionary *seen; /* every element that a template in the capture has */
    size_t steps_before;           /* how many steps come before the one that is being checked */
    struct buffer reported;        /* the names already warned of, each followed by a zero byte */
};

static bool is_made_by_step(const struct inspection *inspection, element_id element)
{
    const struct step *steps = inspection->route->steps;
    for (const struct step *step = steps; step < steps + inspection->steps_before; step++)
        if (step->ops->makes && step->ops->makes(step, element))
            return true;
    return false;
}

/* Warns, once for each name, of a field that neither the capture nor an earlier step provides. */
static void inspect_name(void *owner, const struct field_name *name)
{
    struct inspection *inspection = owner;
    for (size_t i = 0; i < name->count; i++)
        if (dictionary_find(inspection->seen, name->elements[i]) ||
            is_made_by_step(inspection, name->elements[i]))
            return;
    struct bytes reported = buffer_bytes(&inspection->reported);
    for (const char *earlier; name->text && (earlier = names_next(&reported));)
        if (strcmp(earlier, name->text) == 0)
            return;
    if (!name->count || !name->text)
        return;
    buffer_put(&inspection->reported, name->text, strlen(name->text) + 1);
    log_plain("warning: route %s names the field %s, which no template in the capture has",
              inspection->route->name, name->text);
}

static void inspect_expression(struct inspection *inspection, const struct expression *expression)
{
    for (; expression; expression = expression->next) {
        if (expression->subject == SUBJECT_FIELD)
            inspect_name(inspection, &expression->field);
        inspect_expression(inspection, expression->operands);
    }
}

static bool is_protected(const struct route *route, element_id element, enum element_type type)
{
    for (const struct step *step = route->steps; step < route->steps + route->step_count; step++)
        if (step->ops->protects && step->ops->protects(step, element, type))
            return true;
    return false;
}

/* Names the addresses that an anonymising route leaves unchanged. One of them, such as a NAT address, can
 * reveal what an anonymised address was. */
static void inspect_addresses(const struct route *route, const struct dictionary *seen)
{
    struct element_names element_names = {route->dictionary, NULL};
    struct buffer names = {0};
    for (const struct definition *each = seen->first; each; each = each->next) {
        enum element_type type = element_names_type(element_names, each->element);
        if ((type_info(type)->value_class == VALUE_ADDRESS || type == TYPE_macAddress) &&
            !is_protected(route, each->element, type))
            buffer_printf(&names, "%s%s", names.len ? ", " : "",
                          element_names_label(element_names, each->element).text);
    }
    if (names.len)
        log_plain("note: route %s leaves %s as they are; 'addresses' and 'mac_addresses' cover every one",
                  route->name, buffer_text(&names));
    buffer_free(&names);
}

static void inspect_route(const struct route *route, const struct dictionary *seen)
{
    struct inspection inspection = {.route = route, .seen = seen};
    bool anonymizes = false;
    inspect_expression(&inspection, route->match);
    for (; inspection.steps_before < route->step_count; inspection.steps_before++) {
        const struct step *step = &route->steps[inspection.steps_before];
        if (step->ops->visit_names)
            step->ops->visit_names(step, inspect_name, &inspection);
        anonymizes |= step->ops->anonymization && step->ops->anonymization(step)->any_address;
        if (step->ops->aggregates && !dictionary_find(seen, IE_octetDeltaCount) &&
            !is_made_by_step(&inspection, IE_octetDeltaCount))
            log_plain(
                "warning: route %s aggregates, but no template in the capture has octetDeltaCount; 'rename' can put another counter in its place",
                route->name);
    }
    if (anonymizes)
        inspect_addresses(route, seen);
    buffer_free(&inspection.reported);
}

void try_report(const struct config *config, const struct router *router, size_t listener, uint64_t unrouted,
                const struct dictionary *seen)
{
    int width = (int)strlen("unrouted");
    for (size_t i = 0; i < config->route_count; i++)
        if (route_listens_to(&config->routes[i], listener))
            inspect_route(&config->routes[i], seen);
    for (size_t i = 0; i < config->route_count; i++) {
        const struct route *route = &config->routes[i];
        const struct route_counters *counters = router_route_counters(router, i);
        bool listens = route_listens_to(route, listener);
        width = (int)size_max((size_t)width, strlen(route->name));
        if (!route_matched(counters))
            log_plain("warning: route %s matched nothing%s%s", route->name,
                      listens ? "" : "; it does not take records from the listener ",
                      listens ? "" : config->listeners[listener].named.name);
        if (counters->withheld_fields)
            log_plain("note: route %s removed %" PRIu64 " field values that it could not anonymise",
                      route->name, counters->withheld_fields);
    }
    log_plain("%-*s %10s %10s %11s %10s %10s", width, "route", "matched", "passed", "sampled_out",
              "aggregated", "hidden");
    for (size_t i = 0; i < config->route_count; i++) {
        const struct route_counters *counters = router_route_counters(router, i);
        log_plain("%-*s %10" PRIu64 " %10" PRIu64 " %11" PRIu64 " %10" PRIu64 " %10" PRIu64, width,
                  config->routes[i].name, route_matched(counters), counters->passed, counters->sampled_out,
                  counters->aggregated, counters->hidden);
    }
    log_plain("%-*s %10" PRIu64, width, "unrouted", unrouted);
}
