/* Parses the `exporters` section, and checks the labels that matches test. The section may have thousands of
 * entries, so repeated names and prefixes are found by sorting. */
#include "config/loader.h"
#include "config/parsers.h"
#include "config/schema.h"
#include "config/sections.h"

#include <stdio.h>
#include <stdlib.h>

enum { LABEL_MAX = 255, PREFIXES_MAX = 131072 };

/* weir knows a sender such as ::ffff:192.0.2.1 by its IPv4 address, so the mapped form would never match. */
static bool read_prefix(struct loader *loader, const struct key *key, const struct node *value,
                        struct prefix *prefix)
{
    if (!schema_text(loader, key, value))
        return false;
    if (!prefix_parse(value->text, prefix, loader->problem))
        return schema_fail_at(loader, value->place);
    prefix->address = ip_unmapped(ip_bytes(&prefix->address));
    return true;
}

/* Adds the prefixes to the configuration's table, which has room for them. `to` is the whole entry. */
static bool parse_addresses(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    struct named_exporters *table = &loader->config->exporters;
    for (size_t i = 0; i < node_count(value); i++) {
        struct named_prefix *added = &table->prefixes[table->prefix_count++];
        *added = (struct named_prefix){.exporter = to, .written_at = node_item(value, i)};
        if (!read_prefix(loader, key, node_item(value, i), &added->prefix))
            return false;
    }
    return schema_check_filled(loader, key, value);
}

/* Routers show a rate as 1:1000 or 1/1000, so the error says how to write that. */
static bool parse_rate(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    if (!schema_text(loader, key, value))
        return false;
    if (!text_to_u64(value->text, &(uint64_t){0}))
        return FAIL_AT(loader->problem, value->place,
                       "'%s' takes a whole number, such as 1000 for one packet in 1000, not '%s'", key->name,
                       value->text);
    return parse_count(loader, key, value, to);
}

static const struct key sampling_keys[] = {
    {"default", parse_rate, IN(named_exporter, default_rate), .min = 1, .max = UINT32_MAX},
    {"override", parse_rate, IN(named_exporter, override_rate), .min = 1, .max = UINT32_MAX},
    {0},
};

static const char *const clock_names[] = {[CLOCK_EXPORTER] = "exporter", [CLOCK_RECEIVE] = "receive", NULL};

static const struct key exporter_keys[] = {
    {"address", parse_addresses, .required = true},
    {"sampling", parse_nested, .keys = sampling_keys},
    {"clock", parse_choice, IN(named_exporter, clock), "exporter", .choices = clock_names},
    {"silent_after", parse_duration_or_never, IN(named_exporter, silent_after), "5m", .min = 1},
    {0},
};

/* A name and its settings, as they follow each other in the items of a map. */
struct entry {
    const struct node *name, *settings;
};

static bool is_before(struct place a, struct place b)
{
    return a.line != b.line ? a.line < b.line : a.column < b.column;
}

static int compare_entries(const void *left, const void *right)
{
    const struct node *a = ((const struct entry *)left)->name, *b = ((const struct entry *)right)->name;
    int order = strcmp(a->text, b->text);
    return order ? order : is_before(b->place, a->place) - is_before(a->place, b->place);
}

static bool read_entry(struct loader *loader, struct entry entry, struct named_exporter *exporter)
{
    exporter->label = entry.name->text;
    if (!*exporter->label)
        return FAIL_AT(loader->problem, entry.name->place, "an exporter needs a name");
    if (strlen(exporter->label) > LABEL_MAX)
        return FAIL_AT(loader->problem, entry.name->place, "the name of an exporter has at most %d bytes",
                       LABEL_MAX);
    if (!schema_read(loader, entry.settings, exporter_keys, "an exporter", exporter))
        return false;
    return !exporter->default_rate || !exporter->override_rate ||
           FAIL_AT(loader->problem, place_of_key(node_get(entry.settings, "sampling"), "default"),
                   "'default' would do nothing: 'override' gives the rate of all flows; keep one of them");
}

/* The error points at the later of the two places. */
static bool check_prefixes_differ(struct loader *loader, const struct named_exporters *table)
{
    for (size_t i = 1; i < table->prefix_count; i++) {
        const struct named_prefix *a = &table->prefixes[i - 1], *b = &table->prefixes[i];
        if (a->exporter == b->exporter || memcmp(&a->prefix, &b->prefix, sizeof a->prefix) != 0)
            continue;
        bool in_order = is_before(((const struct node *)a->written_at)->place,
                                  ((const struct node *)b->written_at)->place);
        const struct named_prefix *first = in_order ? a : b, *second = in_order ? b : a;
        const struct node *earlier = first->written_at, *later = second->written_at;
        return FAIL_AT(loader->problem, later->place,
                       "%s is an address of both %s and, on line %zu, %s; keep it under one name",
                       later->text, second->exporter->label, earlier->place.line, first->exporter->label);
    }
    return true;
}

/* An empty section is valid, because a script may have found no exporter to write. */
bool parse_exporters(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    struct config *config = to;
    struct named_exporters *table = &config->exporters;
    if (value->kind == NODE_LIST || value->text[0])
        return FAIL_AT(loader->problem, value->place,
                       "'%s' is a map from names of your choice to their settings", key->name);
    size_t count = value->count / 2, prefixes = 0;
    struct entry *entries = arena_alloc(loader->arena, count, sizeof *entries);
    for (size_t i = 0; i < count; i++) {
        entries[i] = (struct entry){value->items[2 * i], value->items[2 * i + 1]};
        const struct node *address = node_get(entries[i].settings, "address");
        if (address && (prefixes += node_count(address)) > PREFIXES_MAX)
            return FAIL_AT(loader->problem, address->place, "'%s' has at most %d addresses and prefixes",
                           key->name, PREFIXES_MAX);
    }
    qsort(entries, count, sizeof *entries, compare_entries);
    table->items = arena_alloc(loader->arena, count, sizeof *table->items);
    table->prefixes = arena_alloc(loader->arena, prefixes, sizeof *table->prefixes);
    for (size_t i = 0; i < count; i++) {
        if (i && strcmp(entries[i - 1].name->text, entries[i].name->text) == 0)
            return FAIL_AT(loader->problem, entries[i].name->place,
                           "the key '%s' is repeated; it is on line %zu too", entries[i].name->text,
                           entries[i - 1].name->place.line);
        if (!read_entry(loader, entries[i], &table->items[table->count++]))
            return false;
    }
    named_exporters_seal(table);
    for (size_t i = 0; i < config->listener_count; i++)
        config->listeners[i].exporters = table;
    return check_prefixes_differ(loader, table);
}

/* Each test gets at most one warning, and patterns get none, so that the work does not grow with the product
 * of the tests and the entries. */
void warn_of_unknown_labels(struct loader *loader, const struct expression *expression, struct place place)
{
    for (; expression; expression = expression->next) {
        const struct value_set *values = &expression->values;
        warn_of_unknown_labels(loader, expression->operands, place);
        if (expression->subject != SUBJECT_EXPORTER_LABEL || values->glob)
            continue;
        for (size_t i = 0; i < values->string_count; i++) {
            char label[LABEL_MAX + 2];
            snprintf(label, sizeof label, "%.*s", (int)values->strings[i].len,
                     (const char *)values->strings[i].data);
            if (named_exporters_with_label(&loader->config->exporters, label))
                continue;
            schema_warn(loader, place, "no entry of 'exporters' is named '%s'", label);
            break;
        }
    }
}
