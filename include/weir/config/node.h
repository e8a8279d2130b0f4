/* A configuration as a tree, from a YAML file or from command-line flags. Every node knows its place. */
#pragma once

#include "weir/base/arena.h"
#include "weir/base/problem.h"

enum node_kind { NODE_SCALAR, NODE_LIST, NODE_MAP };

struct place {
    const char *source;  /* a file, or a flag */
    size_t line, column; /* from 1; 0 in a flag */
};

struct node {
    enum node_kind kind;
    struct place place;

    const char *text; /* a scalar's; "" if nothing was written */
    bool quoted;
    const char *written; /* where it starts in the file's text */

    struct node **items; /* in a map, keys and values take turns */
    size_t count;
};

/* NULL with "FILE:LINE:COL: cause". */
struct node *node_read_yaml(const char *path, struct arena *arena, struct problem *problem);

struct node *node_new(struct arena *arena, enum node_kind kind, struct place place);
struct node *node_scalar(struct arena *arena, const char *text, struct place place);
void node_append(struct arena *arena, struct node *list, struct node *item);
void node_put(struct arena *arena, struct node *map, const char *key, struct node *value);

/* NULL unless `map` is a map with that key, in any letter case. */
const struct node *node_get(const struct node *map, const char *key);

/* One value may stand for a list of one. */
static inline size_t node_count(const struct node *node)
{
    return node->kind == NODE_LIST ? node->count : 1;
}

static inline const struct node *node_item(const struct node *node, size_t index)
{
    return node->kind == NODE_LIST ? node->items[index] : node;
}

/* The place of a byte of a scalar's text, also in one that is quoted or folded over several lines. */
struct place node_place_within(const struct node *scalar, size_t offset);

/* Puts "FILE:LINE:COL: " before the problem's text. */
void place_prefix(struct problem *problem, struct place place);
#define FAIL_AT(problem, place, ...) (problem_set(problem, __VA_ARGS__), place_prefix(problem, place), false)
