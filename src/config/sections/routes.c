/* Parses the `routes` section. The steps of a route are parsed in steps.c. */
#include "config/loader.h"
#include "config/parsers.h"
#include "config/schema.h"
#include "config/sections.h"

enum { ROUTES_MAX = 10000 };

/* Turns the listener names of `from`, or the output names of `to`, into indices. */
static bool parse_names(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    const struct config *config = loader->config;
    bool listeners = key->offset == offsetof(struct route, from);
    struct index_list *list = to;
    list->items = arena_alloc(loader->arena, node_count(value), sizeof *list->items);
    for (size_t i = 0; i < node_count(value); i++) {
        const struct node *name = node_item(value, i);
        size_t index;
        if (!schema_text(loader, key, name) ||
            !(listeners ? schema_find(loader, name, config->listeners, config->listener_count,
                                      sizeof *config->listeners, "listener", &index)
                        : schema_find(loader, name, config->outputs, config->output_count,
                                      sizeof *config->outputs, "output", &index)))
            return false;
        if (index_list_has(list, index))
            return FAIL_AT(loader->problem, name->place, "'%s' is named twice", name->text);
        list->items[list->count++] = index;
    }
    return schema_check_filled(loader, key, value);
}

/* An empty list file is valid, but it may also be what a failed export has left behind. */
static void warn_of_empty_files(struct loader *loader, const struct expression *expression,
                                struct place place)
{
    for (; expression; expression = expression->next) {
        if (expression->values.empty_file)
            schema_warn(loader, place, "%s holds no value", expression->values.empty_file);
        warn_of_empty_files(loader, expression->operands, place);
    }
}

/* An error points at the mistake inside the expression. A flag has no line or column, so the message then
 * gives the column itself. */
static bool parse_match(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    if (!schema_text(loader, key, value))
        return false;
    const struct expression **match = to;
    *match = expression_parse_among(&loader->matches, value->text, loader->folder,
                                    &loader->config->dictionary, loader->arena, loader->problem);
    warn_of_empty_files(loader, *match, value->place);
    warn_of_unknown_labels(loader, *match, value->place);
    if (*match)
        return true;
    if (loader->from_flags)
        problem_prefix(loader->problem, "column %zu: ", loader->problem->offset + 1);
    return schema_fail_at(loader, node_place_within(value, loader->problem->offset));
}

static const struct key route_keys[] = {
    {"name", parse_text, .offset = offsetof(struct route, name)},
    {"from", parse_names, .offset = offsetof(struct route, from)},
    {"match", parse_match, .offset = offsetof(struct route, match)},
    {.name = "steps", .parse = parse_steps},
    {"to", parse_names, .offset = offsetof(struct route, to)},
    {"drop", parse_bool, .offset = offsetof(struct route, drop)},
    {0},
};

/* A route without a `name` is called "route-N", counted from 1. */
static bool read_route(struct loader *loader, const struct node *node, size_t index)
{
    struct route *routes = loader->config->routes, *route = &routes[index];
    struct buffer number = {0};
    buffer_printf(&number, "route-%zu", index + 1);
    route->dictionary = &loader->config->dictionary;
    route->name = arena_adopt(loader->arena, &number);
    if (!schema_read(loader, node, route_keys, "a route", route))
        return false;
    if (route->drop == (route->to.count > 0))
        return FAIL_AT(loader->problem, node->place, "a route needs either 'to' or 'drop: true'");
    if (route->drop && route->step_count)
        return FAIL_AT(loader->problem, node_get(node, "steps")->place,
                       "a route with 'drop' has no use for steps");
    for (size_t i = 0; i < index; i++)
        if (strcmp(routes[i].name, route->name) == 0)
            return FAIL_AT(loader->problem, node->place, "another route is named '%s' already", route->name);
    return true;
}

bool parse_routes(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    struct config *config = to;
    /* One map may stand for a list of one route. A map from names to routes is a mistake. */
    if (value->kind == NODE_MAP && value->count && value->items[1]->kind == NODE_MAP &&
        !node_get(value, "to"))
        return FAIL_AT(loader->problem, value->place,
                       "'routes' is a list; start each route with '- name: ...'");
    if (!schema_check_length(loader, key, value, ROUTES_MAX))
        return false;
    config->route_count = node_count(value);
    config->routes = arena_alloc(loader->arena, config->route_count, sizeof *config->routes);
    for (size_t i = 0; i < config->route_count; i++)
        if (!read_route(loader, node_item(value, i), i))
            return false;
    return schema_check_filled(loader, key, value);
}
