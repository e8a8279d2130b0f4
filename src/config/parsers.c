/* Parses the kinds of value that many keys take: text, paths, booleans, numbers, choices and URLs. */
#include "config/parsers.h"

#include "config/loader.h"
#include "weir/base/text_file.h"

#include <assert.h>
#include <inttypes.h>
#include <strings.h>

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
    /* The words at odd indices mean true. */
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

bool parse_duration_or_never(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    *(mono_ms *)to = MONO_NEVER;
    return strcasecmp(value->text, "never") == 0 || parse_duration(loader, key, value, to);
}

bool parse_choice(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    assert(key->choices);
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
