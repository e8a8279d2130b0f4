/* Applies a key table to a map, and provides the checks and messages that all parsers use. */
#include "config/schema.h"

#include "config/loader.h"

#include <assert.h>
#include <stdarg.h>
#include <stdio.h>
#include <strings.h>

bool schema_fail_at(struct loader *loader, struct place place)
{
    place_prefix(loader->problem, place);
    return false;
}

void schema_warn(struct loader *loader, struct place place, const char *format, ...)
{
    struct problem warning;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(warning.text, sizeof warning.text, format, arguments);
    va_end(arguments);
    problem_prefix(&warning, "warning: ");
    place_prefix(&warning, place);
    buffer_put(&loader->config->warnings, warning.text, strlen(warning.text) + 1);
}

bool schema_check_unique(struct loader *loader, const struct node *map,
                         int (*compare)(const char *, const char *))
{
    for (size_t i = 0; i < map->count; i += 2)
        for (size_t j = 0; j < i; j += 2)
            if (compare(map->items[i]->text, map->items[j]->text) == 0)
                return FAIL_AT(loader->problem, map->items[i]->place,
                               "the key '%s' is repeated; it is on line %zu too", map->items[i]->text,
                               map->items[j]->place.line);
    return true;
}

/* For an unknown key, the message suggests a similar one, or else lists all keys of the table. */
static bool check_key_is_known(struct loader *loader, const struct node *name, const struct key *keys,
                               const char *what)
{
    struct suggestion suggestion = {.typed = name->text};
    struct buffer known = {0};
    for (const struct key *key = keys; key->name; key++)
        if (strcasecmp(key->name, name->text) == 0)
            return true;
    for (const struct key *key = keys; key->name; key++) {
        suggestion_offer(&suggestion, key->name);
        buffer_printf(&known, "%s%s", known.len ? ", " : "; it takes ", key->name);
    }
    problem_set(loader->problem, "unknown key '%s' in %s%s", name->text, what,
                suggestion.best.text[0] ? suggestion_label(&suggestion).text : buffer_text(&known));
    buffer_free(&known);
    return schema_fail_at(loader, name->place);
}

bool schema_read(struct loader *loader, const struct node *map, const struct key *keys, const char *what,
                 void *to)
{
    assert(keys && keys->name);
    /* An empty scalar is accepted as a map without keys. */
    if (map->kind == NODE_LIST || map->text[0])
        return FAIL_AT(loader->problem, map->place, "%s is a map of keys, such as '%s: ...'", what,
                       keys->name);
    for (size_t i = 0; i < map->count; i += 2)
        if (!check_key_is_known(loader, map->items[i], keys, what))
            return false;
    if (!schema_check_unique(loader, map, strcasecmp))
        return false;
    for (const struct key *key = keys; key->name; key++) {
        const struct node *value = node_get(map, key->name);
        if (!value && key->required && !loader->from_flags)
            return FAIL_AT(loader->problem, map->place, "%s needs '%s'", what, key->name);
        if (!value && key->fallback)
            value = node_scalar(loader->arena, key->fallback, map->place);
        if (value && !key->parse(loader, key, value, (char *)to + key->offset))
            return false;
    }
    return true;
}

const char *schema_text(struct loader *loader, const struct key *key, const struct node *value)
{
    if (value->kind == NODE_SCALAR && value->text[0])
        return value->text;
    if (value->kind == NODE_SCALAR)
        problem_set(loader->problem, "'%s' has no value", key->name);
    else
        problem_set(loader->problem, "'%s' takes a plain value here, not a %s", key->name,
                    value->kind == NODE_LIST ? "list" : "map");
    schema_fail_at(loader, value->place);
    return NULL;
}

bool schema_check_filled(struct loader *loader, const struct key *key, const struct node *value)
{
    return node_count(value) || FAIL_AT(loader->problem, value->place, "'%s' is an empty list", key->name);
}

bool schema_check_length(struct loader *loader, const struct key *key, const struct node *value, size_t most)
{
    return node_count(value) <= most ||
           FAIL_AT(loader->problem, value->place, "'%s' takes at most %zu items", key->name, most);
}

bool schema_check_applies(struct loader *loader, const struct node *map, const char *key, bool applies,
                          const char *what)
{
    const struct node *value = node_get(map, key);
    return applies || !value ||
           FAIL_AT(loader->problem, value->place, "'%s' would do nothing: it is for %s", key, what);
}

bool schema_find(struct loader *loader, const struct node *name, const void *sections, size_t count,
                 size_t size, const char *what, size_t *index)
{
    struct suggestion suggestion = {.typed = name->text};
    for (*index = 0; *index < count; ++*index)
        if (strcmp(((const struct named *)((const char *)sections + *index * size))->name, name->text) == 0)
            return true;
    for (size_t i = 0; i < count; i++)
        suggestion_offer(&suggestion, ((const struct named *)((const char *)sections + i * size))->name);
    return FAIL_AT(loader->problem, name->place, "there is no %s named '%s'%s", what, name->text,
                   suggestion_label(&suggestion).text);
}

struct place place_of_key(const struct node *map, const char *key)
{
    const struct node *value = node_get(map, key);
    return value ? value->place : map->place;
}
