/* Answers questions about a route that depend only on its configuration. */
#include "weir/policy/route.h"

#include <assert.h>

bool index_list_has(const struct index_list *list, size_t index)
{
    for (size_t i = 0; i < list->count; i++)
        if (list->items[i] == index)
            return true;
    return false;
}

bool route_listens_to(const struct route *route, size_t listener)
{
    return !route->from.count || index_list_has(&route->from, listener);
}

size_t route_aggregates_at(const struct route *route)
{
    size_t at = 0;
    while (at < route->step_count && !route->steps[at].ops->aggregates)
        at++;
    return at;
}

struct rate_change route_rate_change(const struct route *route, size_t end)
{
    assert(end <= route->step_count);
    struct rate_change change = {.factor = 1};
    for (size_t i = 0; i < end; i++) {
        const struct step *step = &route->steps[i];
        if (step->ops->change_rate)
            step->ops->change_rate(step, &change);
    }
    return change;
}

/* Finds the next step, from the index `*at` on, that anonymises the exporter. Returns its settings and moves
 * `*at` past it, or returns NULL. */
static const struct anonymization *next_origin_anonymization(const struct route *route, size_t *at)
{
    while (*at < route->step_count) {
        const struct step *step = &route->steps[(*at)++];
        if (step->ops->anonymization && step->ops->anonymization(step)->exporter)
            return step->ops->anonymization(step);
    }
    return NULL;
}

bool route_hides_exporters(const struct route *route)
{
    size_t at = 0;
    return next_origin_anonymization(route, &at) != NULL;
}

bool route_removes_from_options(const struct route *route, element_id element)
{
    for (const struct step *step = route->steps; step < route->steps + route->step_count; step++)
        if (step->ops->apply_to_options && !step->ops->change_origin && step->ops->protects &&
            step->ops->protects(step, element, element_type(element)))
            return true;
    return false;
}

bool routes_agree(const struct route *a, const struct route *b, const char **difference)
{
    struct rate_change first = route_rate_change(a, a->step_count),
                       second = route_rate_change(b, b->step_count);
    *difference = "at different sampling rates";
    if (!first.fixed != !second.fixed ||
        size_max(first.fixed, 1) * first.factor != size_max(second.fixed, 1) * second.factor)
        return false;
    *difference = "under different addresses, as they anonymise it differently";
    for (size_t in_a = 0, in_b = 0;;) {
        const struct anonymization *one = next_origin_anonymization(a, &in_a),
                                   *other = next_origin_anonymization(b, &in_b);
        if (!one || !other)
            return one == other;
        if (one->method != other->method || one->ipv4 != other->ipv4 || one->ipv6 != other->ipv6 ||
            memcmp(one->key, other->key, sizeof one->key) != 0)
            return false;
    }
}
