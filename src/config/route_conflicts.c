/* Finds routes that conflict at an output. An exporter's options records reach an output only once, so all of
 * its flows there must have one sampling rate and one exporter address.
 *
 * Two routes that differ in these conflict only if one exporter can match both. To find out, the check tries
 * example exporters: those that the matches name, and the values just outside each named range. */
#include "config/loader.h"
#include "config/schema.h"
#include "config/validate.h"
#include "weir/policy/match/matcher.h"

/* Limits on the work: the candidates of each kind, those of them that are combined in pairs, and the times
 * that a route is tried. If the first or the last is reached, the operator gets a warning. */
enum { CANDIDATES_MAX = 4096, PAIRED_MAX = 32, TRIALS_MAX = 20000000 };

/* The values to try. Every combination of an address, a domain and a name is one example exporter. */
struct candidates {
    struct buffer addresses, domains, names; /* arrays of struct ip_address, uint32_t and struct bytes */
    bool tests_labels;
};

struct search {
    struct loader *loader;
    size_t output;
    struct layout *options; /* an options template, so that only tests on the exporter are decided */
    size_t trials_left;
};

/* Appends the item unless the list already has it or is full. */
static void add_candidate(struct buffer *list, const void *item, size_t size)
{
    for (size_t at = 0; at < list->len; at += size)
        if (memcmp(list->data + at, item, size) == 0)
            return;
    if (list->len < CANDIDATES_MAX * size)
        buffer_put(list, item, size);
}

/* Adds the first value of each range, and the value after its last. `address_len` is 4 or 16 for a set of
 * addresses, and 0 for a set of domains. */
static void add_edges(struct candidates *found, const struct range_set *set, uint16_t address_len)
{
    for (size_t i = 0; i < 2 * size_min(set->count, CANDIDATES_MAX); i++) {
        uint128 edge = i % 2 ? set->ranges[i / 2].last + 1 : set->ranges[i / 2].first;
        struct ip_address address = {.len = address_len};
        if (!address_len)
            add_candidate(&found->domains, &(uint32_t){(uint32_t)edge}, sizeof(uint32_t));
        for (size_t at = address_len; at--; edge >>= 8)
            address.bytes[at] = (uint8_t)edge;
        if (address_len)
            add_candidate(&found->addresses, &address, sizeof address);
    }
}

/* Adds the values that an expression tests the exporter for. A name pattern serves as its own example, since
 * * and ? also match themselves. */
static void collect_candidates(struct candidates *found, const struct expression *expression)
{
    for (; expression; expression = expression->next) {
        const struct value_set *values = &expression->values;
        collect_candidates(found, expression->operands);
        found->tests_labels |= expression->subject == SUBJECT_EXPORTER_LABEL;
        if (expression->subject == SUBJECT_DOMAIN) {
            add_edges(found, &values->numbers, 0);
            add_candidate(&found->domains, &(uint32_t){(uint32_t)values->mask}, sizeof(uint32_t));
        }
        if (expression->subject == SUBJECT_EXPORTER) {
            add_edges(found, &values->addresses.v4, 4);
            add_edges(found, &values->addresses.v6, 16);
        }
        for (size_t i = 0; expression->subject == SUBJECT_EXPORTER_NAME && i < values->string_count; i++)
            add_candidate(&found->names, &(struct bytes){values->strings[i].data, values->strings[i].len + 1},
                          sizeof(struct bytes));
    }
}

/* Adds values that pass two tests at once: a domain with the bits of two masks, and a name that starts like
 * one pattern and ends like another. */
static void add_pairs(struct candidates *found, struct arena *arena)
{
    size_t domains = size_min(found->domains.len / sizeof(uint32_t), PAIRED_MAX),
           names = size_min(found->names.len / sizeof(struct bytes), PAIRED_MAX);
    for (size_t i = 0; i < domains * domains && !found->domains.failed; i++) {
        const uint32_t *known = (const uint32_t *)found->domains.data;
        add_candidate(&found->domains, &(uint32_t){known[i / domains] | known[i % domains]},
                      sizeof(uint32_t));
    }
    for (size_t i = 0; i < names * names && !found->names.failed; i++) {
        const struct bytes *known = (const struct bytes *)found->names.data;
        struct buffer both = {0};
        buffer_printf(&both, "%s%s", (const char *)known[i / names].data,
                      (const char *)known[i % names].data);
        struct bytes name = {.len = both.len + 1};
        name.data = arena_adopt(arena, &both);
        add_candidate(&found->names, &name, sizeof name);
    }
}

/* A label follows from the address, so this adds the addresses at which the label can change: the first of
 * each prefix, and the one after its last. The section `exporters` has its own limit on their number. */
static void add_label_edges(struct candidates *found, const struct named_exporters *exporters)
{
    for (size_t i = 0; i < exporters->prefix_count; i++) {
        const struct prefix *prefix = &exporters->prefixes[i].prefix;
        struct ip_address next = prefix->address;
        uint128 edge =
            prefix->host_bits < 128 ? ip_number(ip_bytes(&next)) + ((uint128)1 << prefix->host_bits) : 0;
        for (size_t at = next.len; at--; edge >>= 8)
            next.bytes[at] = (uint8_t)edge;
        buffer_put(&found->addresses, &prefix->address, sizeof prefix->address);
        buffer_put(&found->addresses, &next, sizeof next);
    }
}

/* Returns whether a list is full, so that candidates may be missing. */
static bool is_cut_short(const struct candidates *found)
{
    return found->addresses.len == CANDIDATES_MAX * sizeof(struct ip_address) ||
           found->domains.len == CANDIDATES_MAX * sizeof(uint32_t) ||
           found->names.len == CANDIDATES_MAX * sizeof(struct bytes);
}

/* Follows one exporter through the routes in order. Fails if two routes that disagree may both take its
 * records to the output. */
static bool try_exporter(struct search *search, size_t listener, struct exporter_id exporter,
                         const struct node *nodes)
{
    const struct config *config = search->loader->config;
    const struct route *first = NULL;
    for (size_t r = 0; r < config->route_count && search->trials_left; r++, search->trials_left--) {
        const struct route *route = &config->routes[r];
        struct matcher matcher;
        const char *difference;
        if (!route_listens_to(route, listener) ||
            !(route->drop || index_list_has(&route->to, search->output)))
            continue;
        if (!matcher_bind(&matcher, route->match, search->options, exporter))
            out_of_memory();
        matcher_free(&matcher);
        if (matcher.verdict != VERDICT_NEVER && !route->drop) {
            if (first && !routes_agree(first, route, &difference))
                return FAIL_AT(
                    search->loader->problem, node_item(nodes, r)->place,
                    "the routes %s and %s would bring one exporter to the output %s %s; give them outputs of "
                    "their own, or keep them apart by exporter, exporter_name, domain or from",
                    first->name, route->name, config->outputs[search->output].named.name, difference);
            first = first ? first : route;
        }
        if (matcher.verdict == VERDICT_ALWAYS)
            break;
    }
    return true;
}

/* Tries every combination of the candidates on every listener. */
static bool try_all(struct search *search, const struct candidates *found, const struct node *nodes)
{
    const struct config *config = search->loader->config;
    size_t addresses = found->addresses.len / sizeof(struct ip_address),
           domains = found->domains.len / sizeof(uint32_t);
    for (size_t listener = 0; listener < config->listener_count; listener++) {
        size_t names =
            listener_sees_names(&config->listeners[listener]) ? found->names.len / sizeof(struct bytes) : 1;
        for (size_t i = 0; i < addresses * domains * names && search->trials_left; i++) {
            struct peer peer = {.endpoint.address =
                                    ((const struct ip_address *)found->addresses.data)[i % addresses]};
            if (listener_sees_names(&config->listeners[listener]))
                peer.names = ((const struct bytes *)found->names.data)[i / addresses / domains];
            uint32_t domain = ((const uint32_t *)found->domains.data)[i / addresses % domains];
            const char *label =
                named_exporter_label(named_exporters_find(&config->exporters, &peer.endpoint.address));
            if (!try_exporter(search, listener, (struct exporter_id){&peer, domain, label}, nodes))
                return false;
        }
    }
    return true;
}

/* Returns whether all routes to the output agree, in which case no search is needed. */
static bool all_agree(const struct config *config, size_t output)
{
    const struct route *first = NULL;
    const char *difference;
    for (const struct route *route = config->routes; route < config->routes + config->route_count; route++) {
        if (!index_list_has(&route->to, output))
            continue;
        if (first && !routes_agree(first, route, &difference))
            return false;
        first = route;
    }
    return true;
}

bool config_check_route_conflicts(struct loader *loader, size_t output, const struct node *routes)
{
    const struct config *config = loader->config;
    if (all_agree(config, output))
        return true;
    struct candidates found = {0};
    add_candidate(&found.addresses, &(struct ip_address){.len = 4}, sizeof(struct ip_address));
    add_candidate(&found.addresses, &(struct ip_address){.len = 16}, sizeof(struct ip_address));
    add_candidate(&found.domains, &(uint32_t){0}, sizeof(uint32_t));
    add_candidate(&found.names, &(struct bytes){(const uint8_t *)"", 1}, sizeof(struct bytes));
    for (const struct route *route = config->routes; route < config->routes + config->route_count; route++)
        if (route->drop || index_list_has(&route->to, output))
            collect_candidates(&found, route->match);

    add_pairs(&found, loader->arena);
    bool cut_short = is_cut_short(&found);
    if (found.tests_labels)
        add_label_edges(&found, &config->exporters);

    struct search search = {loader, output, layout_of(&(struct field){.length = 1}, 1, 1), TRIALS_MAX};
    if (!search.options || found.addresses.failed || found.domains.failed || found.names.failed)
        out_of_memory();
    bool ok = try_all(&search, &found, routes);
    if (ok && (!search.trials_left || cut_short))
        schema_warn(
            loader, config->outputs[output].named.node->place,
            "its routes name too many exporters to be sure that none comes at two sampling rates or addresses");
    layout_unref(search.options);
    buffer_free(&found.addresses);
    buffer_free(&found.domains);
    buffer_free(&found.names);
    return ok;
}
