/* Builds and searches the configuration tree, and works out places for error messages. */
#include "weir/config/node.h"

#include <assert.h>
#include <ctype.h>
#include <strings.h>

struct node *node_new(struct arena *arena, enum node_kind kind, struct place place)
{
    struct node *node = arena_alloc(arena, 1, sizeof *node);
    *node = (struct node){.kind = kind, .place = place, .text = ""};
    return node;
}

struct node *node_scalar(struct arena *arena, const char *text, struct place place)
{
    struct node *node = node_new(arena, NODE_SCALAR, place);
    node->text = arena_text(arena, text, strlen(text));
    return node;
}

void node_append(struct arena *arena, struct node *list, struct node *item)
{
    assert(list->kind != NODE_SCALAR);
    /* The capacity is not stored: the array is full whenever the count is 0 or a power of two. */
    if ((list->count & (list->count - 1)) == 0) {
        struct node **items = arena_alloc(arena, list->count * 2, sizeof(struct node *));
        if (list->count)
            memcpy(items, list->items, list->count * sizeof(struct node *));
        list->items = items;
    }
    list->items[list->count++] = item;
}

void node_put(struct arena *arena, struct node *map, const char *key, struct node *value)
{
    assert(map->kind == NODE_MAP);
    node_append(arena, map, node_scalar(arena, key, value->place));
    node_append(arena, map, value);
}

const struct node *node_get(const struct node *map, const char *key)
{
    for (size_t i = 0; map->kind == NODE_MAP && i + 1 < map->count; i += 2)
        if (strcasecmp(map->items[i]->text, key) == 0)
            return map->items[i + 1];
    return NULL;
}

/* Moves past one byte of the file, and keeps `place` in step. */
static void step_over(const char **at, struct place *place)
{
    if (**at == '\n')
        *place = (struct place){place->source, place->line + 1, 1};
    else if ((**at & 0xc0) != 0x80) /* columns count characters */
        place->column++;
    ++*at;
}

/* YAML's quoting and folding only add characters and change white space. The other characters of the scalar's
 * text can therefore be found in the file, in the same order. */
struct place node_place_within(const struct node *scalar, size_t offset)
{
    struct place place = scalar->place;
    const char *at = scalar->written;
    if (!at)
        return place;
    while (*at == '&' || *at == '!') { /* an anchor or a tag, and the space after it */
        size_t length = strcspn(at, " \t\n");
        for (const char *end = at + length + strspn(at + length, " \t\n"); at < end;)
            step_over(&at, &place);
    }
    if (*at == '|' || *at == '>') { /* a block scalar starts on the next line */
        while (*at && *at != '\n')
            step_over(&at, &place);
    } else if (*at == '"' || *at == '\'') {
        step_over(&at, &place);
    }
    for (size_t i = 0; i <= offset && scalar->text[i]; i++) {
        if (isspace((unsigned char)scalar->text[i]))
            continue;
        while (*at && *at != scalar->text[i])
            step_over(&at, &place);
        if (!*at)
            return scalar->place;
        if (i < offset)
            step_over(&at, &place);
    }
    return place;
}

void place_prefix(struct problem *problem, struct place place)
{
    if (place.line)
        problem_prefix(problem, "%s:%zu:%zu: ", place.source, place.line, place.column);
    else
        problem_prefix(problem, "%s: ", place.source);
}
