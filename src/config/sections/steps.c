/* Parses the `steps` of a route. Each kind of step has a parser here, and a row in `step_keys`.
 * weir/policy/step.h says how to add one. */
#include "config/loader.h"
#include "config/parsers.h"
#include "config/schema.h"
#include "config/sections.h"

#include <assert.h>
#include <strings.h>

enum { STEPS_MAX = 256, NAMED_FIELDS_MAX = 4096 };

/* Makes `to` a step of one kind, with zeroed settings. Every step's parser starts with this. The settings are
 * a union, and a list item with two keys runs two parsers on one step before it is refused. */
static struct step *start_step(void *to, const struct step_ops *ops)
{
    struct step *step = memset(to, 0, sizeof *step);
    step->ops = ops;
    return step;
}

/* A step that does nothing, such as `scale: false`. */
static const struct step_ops step_disabled = {.name = "disabled"};

/* Parses a step whose only setting is true or false. */
static bool parse_switch(struct loader *loader, const struct key *key, const struct node *value, void *to,
                         const struct step_ops *ops)
{
    bool enabled = false;
    bool ok = parse_bool(loader, key, value, &enabled);
    start_step(to, enabled ? ops : &step_disabled);
    return ok;
}

static bool read_field_name(struct loader *loader, const struct key *key, const struct node *node,
                            struct field_name *name)
{
    return schema_text(loader, key, node) &&
           (field_name_parse(node->text, &loader->config->dictionary, name, loader->problem) ||
            schema_fail_at(loader, node->place));
}

/* Stores a struct field_list with at least one name. */
static bool parse_fields(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    struct field_list *list = to;
    if (!schema_check_length(loader, key, value, NAMED_FIELDS_MAX))
        return false;
    list->count = node_count(value);
    list->items = arena_alloc(loader->arena, list->count, sizeof *list->items);
    for (size_t i = 0; i < list->count; i++)
        if (!read_field_name(loader, key, node_item(value, i), &list->items[i]))
            return false;
    return schema_check_filled(loader, key, value);
}

static bool parse_keep(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    return parse_fields(loader, key, value, &start_step(to, &step_keep)->fields);
}

static bool parse_remove(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    return parse_fields(loader, key, value, &start_step(to, &step_remove)->fields);
}

/* Fails unless `map` has at least one pair and no repeated key. `usage` is the message for the first case. */
static bool check_pairs(struct loader *loader, const struct node *map, const char *usage)
{
    if (map->kind != NODE_MAP || !map->count)
        return FAIL_AT(loader->problem, map->place, "%s", usage);
    return schema_check_unique(loader, map, strcasecmp);
}

static bool parse_set(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    struct assignment_list *list = &start_step(to, &step_set)->set;
    if (!check_pairs(loader, value, "'set' takes fields and their values, as in {vlan: 10}"))
        return false;
    list->count = value->count / 2;
    list->items = arena_alloc(loader->arena, list->count, sizeof *list->items);
    for (size_t i = 0; i < list->count; i++) {
        const struct node *field = value->items[2 * i], *content = value->items[2 * i + 1];
        struct field_name target;
        if (!read_field_name(loader, key, field, &target) ||
            !(content->quoted || schema_text(loader, &(struct key){.name = field->text}, content)))
            return false;
        if (!assignment_parse(&list->items[i], target, content->text, content->quoted, loader->arena,
                              loader->problem))
            return schema_fail_at(loader, content->place);
    }
    return true;
}

static bool parse_rename(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    struct renaming_list *list = &start_step(to, &step_rename)->rename;
    if (!check_pairs(loader, value, "'rename' takes old and new fields, as in {octetTotalCount: bytes}"))
        return false;
    list->count = value->count / 2;
    list->items = arena_alloc(loader->arena, list->count, sizeof *list->items);
    for (size_t i = 0; i < list->count; i++) {
        struct renaming *renaming = &list->items[i];
        if (!read_field_name(loader, key, value->items[2 * i], &renaming->from) ||
            !read_field_name(loader, key, value->items[2 * i + 1], &renaming->to))
            return false;
        if (!renaming_check(renaming, loader->problem))
            return schema_fail_at(loader, value->items[2 * i + 1]->place);
    }
    return true;
}

static bool names_exporter(const struct field_list *list)
{
    return field_list_covers(list, IE_exporterIPv4Address) ||
           field_list_covers(list, IE_exporterIPv6Address) ||
           field_list_covers(list, IE_originalExporterIPv4Address) ||
           field_list_covers(list, IE_originalExporterIPv6Address);
}

/* Parses `fields` or `except` of an anonymize step, whose `method` has already been parsed. Both take the
 * word `exporter` besides field names, and `fields` also takes `addresses` and `mac_addresses`. */
static bool parse_anonymized(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    static const struct field_name exporter = {
        .count = 4,
        .elements = {IE_exporterIPv4Address, IE_exporterIPv6Address, IE_originalExporterIPv4Address,
                     IE_originalExporterIPv6Address},
        .either_end = true,
        .types = {TYPE_ipv4Address},
    };
    struct anonymization *settings = to;
    bool is_except = strcmp(key->name, "except") == 0;
    struct field_list *list = is_except ? &settings->except : &settings->fields;
    if (!schema_check_length(loader, key, value, NAMED_FIELDS_MAX))
        return false;
    list->items = arena_alloc(loader->arena, node_count(value), sizeof *list->items);
    for (size_t i = 0; i < node_count(value); i++) {
        const struct node *item = node_item(value, i);
        struct field_name *name = &list->items[list->count];
        if (!is_except && strcasecmp(item->text, "addresses") == 0) {
            settings->all_addresses = settings->any_address = true;
            continue;
        }
        if (!is_except && strcasecmp(item->text, "mac_addresses") == 0) {
            settings->all_macs = settings->any_address = true;
            if (!anonymization_suits(settings, TYPE_macAddress))
                return FAIL_AT(loader->problem, item->place,
                               "%s cannot apply to MAC addresses; use hash or zero",
                               key->choices[settings->method]);
            continue;
        }
        *name = exporter;
        if (strcasecmp(item->text, "exporter") != 0 && !read_field_name(loader, key, item, name))
            return false;
        list->count++;
        const struct type_info *type = type_info(name->types[0]);
        if (is_except && type->value_class == VALUE_LIST)
            return FAIL_AT(loader->problem, item->place,
                           "a list cannot be spared whole; name the fields inside it");
        if (is_except)
            continue;
        if (!anonymization_suits(settings, name->types[0]))
            return FAIL_AT(loader->problem, item->place, "%s cannot apply to %s, whose type is %s%s",
                           key->choices[settings->method], item->text, type->name,
                           type->value_class == VALUE_LIST ? "; name the fields inside it" : "");
        if (element_tells_sampling(name->elements[0]))
            return FAIL_AT(loader->problem, item->place, "%s tells the sampling rate, which must stay true",
                           item->text);
        settings->any_address |= type->value_class == VALUE_ADDRESS || type->value_class == VALUE_MAC ||
                                 settings->method == METHOD_CRYPTO_PAN || settings->method == METHOD_TRUNCATE;
    }
    return schema_check_filled(loader, key, value);
}

/* The names are in the order of enum anonymize_method. */
static const char *const methods[] = {"crypto-pan", "truncate", "hash", "zero", NULL};

static const struct key anonymize_keys[] = {
    {"method", parse_choice, IN(anonymization, method), .required = true, .choices = methods},
    {"fields", parse_anonymized, .required = true, .choices = methods},
    {.name = "except", .parse = parse_anonymized},
    {"key_file", parse_key_file, IN(anonymization, key)},
    {"ipv4", parse_count, IN(anonymization, ipv4), "24", .max = 32},
    {"ipv6", parse_count, IN(anonymization, ipv6), "48", .max = 128},
    {0},
};

static bool parse_anonymize(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    struct anonymization *anonymize = &start_step(to, &step_anonymize)->anonymize;
    if (!schema_read(loader, value, anonymize_keys, key->name, anonymize))
        return false;
    anonymize->exporter = (anonymize->all_addresses || names_exporter(&anonymize->fields)) &&
                          !names_exporter(&anonymize->except);
    bool keyed = anonymize->method == METHOD_CRYPTO_PAN || anonymize->method == METHOD_HASH;
    if (keyed && !node_get(value, "key_file"))
        return FAIL_AT(loader->problem, value->place, "%s needs 'key_file'; 'weir keygen' makes one",
                       methods[anonymize->method]);
    return schema_check_applies(loader, value, "key_file", keyed, "crypto-pan and hash") &&
           schema_check_applies(loader, value, "ipv4", anonymize->method == METHOD_TRUNCATE, "truncate") &&
           schema_check_applies(loader, value, "ipv6", anonymize->method == METHOD_TRUNCATE, "truncate");
}

static const struct key sample_keys[] = {
    {"one_in", parse_count, IN(sampling, one_in), .required = true, .min = 1, .max = UINT32_MAX},
    {"method", parse_choice, IN(sampling, method), "count",
     .choices = (const char *const[]){"count", "hash", NULL}},
    {0},
};

static bool parse_sample(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    return schema_read(loader, value, sample_keys, key->name, &start_step(to, &step_sample)->sample);
}

static bool parse_scale(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    return parse_switch(loader, key, value, to, &step_scale);
}

static bool parse_by(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    struct aggregate_keys *keys = to;
    keys->count = node_count(value);
    if (keys->count > AGGREGATE_KEYS_MAX)
        return FAIL_AT(loader->problem, value->place, "'by' takes at most %d keys", AGGREGATE_KEYS_MAX);
    keys->items = arena_alloc(loader->arena, keys->count, sizeof *keys->items);
    for (size_t i = 0; i < keys->count; i++) {
        const struct node *item = node_item(value, i);
        if (!schema_text(loader, key, item))
            return false;
        if (!aggregate_key_parse(item->text, &loader->config->dictionary, loader->arena, &keys->items[i],
                                 loader->problem))
            return schema_fail_at(loader, item->place);
    }
    return schema_check_filled(loader, key, value);
}

static const struct key aggregate_keys[] = {
    {"by", parse_by, IN(aggregation, by), .required = true},
    {"every", parse_duration, IN(aggregation, every), "60s", .min = 100},
    {"memory", parse_size, IN(aggregation, memory), "64MiB", .min = 4096},
    {0},
};

static bool parse_aggregate(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    return schema_read(loader, value, aggregate_keys, key->name, &start_step(to, &step_aggregate)->aggregate);
}

/* One row for each kind of step. Its parser gets the whole struct step as `to`. */
static const struct key step_keys[] = {
    {.name = "keep", .parse = parse_keep},
    {.name = "remove", .parse = parse_remove},
    {.name = "set", .parse = parse_set},
    {.name = "rename", .parse = parse_rename},
    {.name = "anonymize", .parse = parse_anonymize},
    {.name = "sample", .parse = parse_sample},
    {.name = "scale", .parse = parse_scale},
    {.name = "aggregate", .parse = parse_aggregate},
    {0},
};

/* Checks that the step which was parsed last may follow the steps before it. */
static bool check_order(struct loader *loader, const struct route *route, struct place place)
{
    const struct step *last = &route->steps[route->step_count - 1];
    assert(last->ops); /* every parser in `step_keys` calls start_step */
    size_t rewriting = 0;
    for (const struct step *step = route->steps; step <= last; step++)
        rewriting += step->ops->rewrites_values;
    if (rewriting > REWRITING_STEPS_MAX)
        return FAIL_AT(loader->problem, place,
                       "a route has at most %d anonymize steps, and scale counts as one",
                       REWRITING_STEPS_MAX);
    if ((last->ops->select || last->ops->aggregates) && route_aggregates_at(route) < route->step_count - 1)
        return FAIL_AT(loader->problem, place, "aggregates cannot be sampled or aggregated again");
    struct rate_change rate = route_rate_change(route, route->step_count);
    if (last->ops == &step_set && rate.factor < route_rate_change(route, route->step_count - 1).factor)
        schema_warn(
            loader, place,
            "this rate replaces the one that 'sample' has multiplied; to give the router's rate, set it first");
    return rate.factor <= UINT32_MAX / size_max(rate.fixed, 1) ||
           FAIL_AT(loader->problem, place, "the sampling rate would exceed %u", UINT32_MAX);
}

bool parse_steps(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    struct route *route = to;
    if (!schema_check_length(loader, key, value, STEPS_MAX))
        return false;
    route->steps = arena_alloc(loader->arena, node_count(value), sizeof *route->steps);
    while (route->step_count < node_count(value)) {
        const struct node *item = node_item(value, route->step_count);
        if (!schema_read(loader, item, step_keys, "a step", &route->steps[route->step_count++]))
            return false;
        if (item->count != 2)
            return FAIL_AT(loader->problem, (item->count ? item->items[2] : item)->place,
                           "each step is a list item of its own, with one key; start it with '- '");
        if (!check_order(loader, route, item->place))
            return false;
    }
    /* An aggregate step scales the counters itself, and needs each flow's own rate for that. */
    size_t aggregates_at = route_aggregates_at(route);
    for (size_t i = 0; aggregates_at < route->step_count && i < aggregates_at; i++)
        if (route->steps[i].ops == &step_scale)
            start_step(&route->steps[i], &step_disabled);
    return true;
}
