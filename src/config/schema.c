#include "config/schema.h"

#include <inttypes.h>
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

static bool check_key(struct loader *loader, const struct node *name, const struct key *keys,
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
    if (map->kind == NODE_LIST || map->text[0])
        return FAIL_AT(loader->problem, map->place, "%s is a map of keys, such as '%s: ...'", what,
                       keys->name);
    for (size_t i = 0; i < map->count; i += 2)
        if (!check_key(loader, map->items[i], keys, what))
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

bool parse_text(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    return (*(const char **)to = schema_text(loader, key, value)) != NULL;
}

bool parse_text_list(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    struct text_list *list = to;
    list->count = node_count(value);
    list->items = arena_alloc(loader->arena, list->count, sizeof(char *));
    for (size_t i = 0; i < list->count; i++)
        if (!parse_text(loader, key, node_item(value, i), &list->items[i]))
            return false;
    return schema_check_filled(loader, key, value);
}

bool parse_path(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    if (!schema_text(loader, key, value))
        return false;
    struct buffer path = {0};
    path_resolve(&path, loader->folder, value->text);
    *(struct path_setting *)to = (struct path_setting){arena_adopt(loader->arena, &path), value->place};
    return true;
}

bool parse_bool(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    static const char *const words[] = {"false", "true", "no", "yes", "off", "on"};
    if (!schema_text(loader, key, value))
        return false;
    for (size_t i = 0; i < COUNT_OF(words); i++) {
        *(bool *)to = i % 2;
        if (strcasecmp(value->text, words[i]) == 0)
            return true;
    }
    return FAIL_AT(loader->problem, value->place, "'%s' is true or false, not '%s'", key->name, value->text);
}

static bool check_range(struct loader *loader, const struct key *key, const struct node *value,
                        uint64_t number, const char *unit)
{
    bool low = number < key->min;
    if (!low && (!key->max || number <= key->max))
        return true;
    return FAIL_AT(loader->problem, value->place, "'%s' must be at %s %" PRIu64 "%s", key->name,
                   low ? "least" : "most", low ? key->min : key->max, unit);
}

bool parse_count(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    uint64_t number;
    if (!schema_text(loader, key, value))
        return false;
    if (!text_to_u64(value->text, &number))
        return FAIL_AT(loader->problem, value->place, "'%s' takes a whole number, not '%s'", key->name,
                       value->text);
    *(size_t *)to = (size_t)number;
    return check_range(loader, key, value, number, "");
}

bool parse_size(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    uint64_t size;
    if (!schema_text(loader, key, value))
        return false;
    if (!text_to_size(value->text, &size, loader->problem))
        return schema_fail_at(loader, value->place);
    *(size_t *)to = (size_t)size;
    return check_range(loader, key, value, size, " bytes");
}

bool parse_duration(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    if (!schema_text(loader, key, value))
        return false;
    if (!text_to_duration(value->text, to, loader->problem))
        return schema_fail_at(loader, value->place);
    return check_range(loader, key, value, (uint64_t) * (mono_ms *)to, "ms");
}

bool parse_choice(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    if (!schema_text(loader, key, value))
        return false;
    struct buffer known = {0};
    for (int i = 0; key->choices[i]; i++) {
        *(int *)to = i;
        if (strcasecmp(value->text, key->choices[i]) == 0)
            return true;
    }
    for (int i = 0; key->choices[i]; i++)
        buffer_printf(&known, "%s%s", i ? " or " : "", key->choices[i]);
    problem_set(loader->problem, "'%s: %s' is not supported; use %s", key->name, value->text,
                buffer_text(&known));
    buffer_free(&known);
    return schema_fail_at(loader, value->place);
}

bool parse_url(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    return schema_text(loader, key, value) &&
           (url_parse(value->text, to, loader->problem) || schema_fail_at(loader, value->place));
}

bool parse_nested(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    return schema_read(loader, value, key->keys, key->name, to);
}

struct place place_of_key(const struct node *map, const char *key)
{
    const struct node *value = node_get(map, key);
    return value ? value->place : map->place;
}
