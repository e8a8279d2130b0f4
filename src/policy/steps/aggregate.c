/* The `aggregate` step replaces flows by their sums. This file parses its keys and describes the step to the
 * rest of the route. aggregator.c adds the flows up, and src/route/export/aggregation.c sends the sums. */
#include "weir/policy/route.h"
#include "weir/policy/steps/reported_flows.h"

#include <ctype.h>
#include <strings.h>

/* Parses "N" or "N/M", the prefix lengths that follow the name of an address. */
static bool parse_lengths(char *text, struct aggregate_key *key, struct problem *problem)
{
    uint64_t first, second;
    const char *v4 = strsep(&text, "/");
    if (!text_to_u64(v4, &first) || !text_to_u64(text ? text : v4, &second) || second > 128 ||
        (text && first > 32))
        return FAIL(problem, "a prefix is /N, or /N/M for IPv4 (up to 32) and IPv6 (up to 128)");
    if (type_info(key->field.types[0])->value_class != VALUE_ADDRESS)
        return FAIL(problem, "%s is not an IP address, so it has no prefix", key->field.text);
    if (first > 32 && key->field.count == 1 && key->field.types[0] == TYPE_ipv4Address)
        return FAIL(problem, "the prefix length of %s must be 0 to 32", key->field.text);
    key->ipv4 = (uint8_t)size_min(first, 32);
    key->ipv6 = (uint8_t)second;
    return true;
}

bool aggregate_key_parse(const char *text, const struct dictionary *site, struct arena *arena,
                         struct aggregate_key *key, struct problem *problem)
{
    *key = (struct aggregate_key){.ipv4 = NO_PREFIX, .ipv6 = NO_PREFIX};
    key->source = strcasecmp(text, "exporter") == 0 ? KEY_EXPORTER
                  : strcasecmp(text, "domain") == 0 ? KEY_DOMAIN
                                                    : KEY_FIELD;
    if (key->source != KEY_FIELD)
        return true;
    char *name = arena_text(arena, text, strlen(text)), *slash = strchr(name, '/');
    if (slash && isdigit((unsigned char)*name)) /* in PEN/ID, the first slash is part of the name */
        slash = strchr(slash + 1, '/');
    if (slash)
        *slash = 0;
    if (!field_name_parse(name, site, &key->field, problem))
        return false;
    if (key->field.either_end)
        return FAIL(problem, "a key needs one end, such as src_ip or dst_port");
    if (type_info(key->field.types[0])->value_class == VALUE_LIST)
        return FAIL(problem, "%s is a list, which cannot be a key", name);
    if (element_is_counter(key->field.elements[0]) || element_tells_sampling(key->field.elements[0]))
        return FAIL(problem, "%s cannot be a key: counters are summed, and scaled to a rate of 1", name);
    return !slash || parse_lengths(slash + 1, key, problem);
}

/* The aggregator multiplies the counters by each flow's rate, so the sums have a rate of 1. */
static void change_rate(const struct step *step, struct rate_change *change)
{
    (void)step;
    *change = (struct rate_change){.fixed = 1, .factor = 1, .announced = true};
}

static void visit_names(const struct step *step, name_visitor_fn *visit, void *owner)
{
    for (size_t i = 0; i < step->aggregate.by.count; i++)
        if (step->aggregate.by.items[i].source == KEY_FIELD)
            visit(owner, &step->aggregate.by.items[i].field);
}

/* The fields of an aggregate depend on the flows, so `weir try` does not warn of any field after this step.
 */
static bool makes(const struct step *step, element_id element)
{
    (void)step;
    (void)element;
    return true;
}

/* An aggregate has only the addresses that the operator has named as keys. */
static bool protects(const struct step *step, element_id element, enum element_type type)
{
    (void)step;
    (void)element;
    (void)type;
    return true;
}

static void *new_state(const struct route *route, size_t index)
{
    return reported_flows_new(route->steps[index].aggregate.memory);
}

static void free_state(void *reported)
{
    reported_flows_free(reported);
}

static void inherit_state(const struct step *step, void *state, const struct step *former, void *former_state)
{
    (void)step;
    (void)former;
    reported_flows_take_over(state, former_state);
}

const struct step_ops step_aggregate = {
    .name = "aggregate",
    .change_rate = change_rate,
    .aggregates = true,
    .new_state = new_state,
    .free_state = free_state,
    .inherit_state = inherit_state,
    .visit_names = visit_names,
    .makes = makes,
    .protects = protects,
};
