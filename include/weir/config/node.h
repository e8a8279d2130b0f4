/* A configuration as a tree of scalars, lists and maps, built from a YAML file or from command-line flags.
 * Every node records where it was written, for error messages. All nodes live in an arena. */
#pragma once

#include "weir/base/arena.h"
#include "weir/base/problem.h"

enum node_kind { NODE_SCALAR, NODE_LIST, NODE_MAP };

/* Where something was written. */
struct place {
    const char *source;  /* the path of a file, or the name of a flag */
    size_t line, column; /* counted from 1; both are 0 for a flag */
};

struct node {
    enum node_kind kind;
    struct place place;

    const char *text;    /* a scalar's value; "" if it is empty or null, and in lists and maps */
    bool quoted;         /* the scalar has quotes, is a block, or is tagged as a string */
    const char *written; /* where the scalar starts in the file's text; NULL if it is not from a file */

    struct node **items; /* in a map, each key is followed by its value */
    size_t count;        /* the length of `items`, which in a map is twice the number of keys */
};

/* Reads a YAML file and returns its root, or NULL with an error such as "FILE:LINE:COL: cause". `path` is not
 * copied, so it must live as long as the tree. */
struct node *node_read_yaml(const char *path, struct arena *arena, struct problem *problem);

/* Returns an empty node. */
struct node *node_new(struct arena *arena, enum node_kind kind, struct place place);

/* Returns a scalar with a copy of `text`. */
struct node *node_scalar(struct arena *arena, const char *text, struct place place);

/* Appends an item to a list, or a key or a value to a map. */
void node_append(struct arena *arena, struct node *list, struct node *item);

/* Appends a key and its value to a map, without checking whether the key is already there. */
void node_put(struct arena *arena, struct node *map, const char *key, struct node *value);

/* Returns the value of a key, which may be in any letter case. Returns NULL if the key is missing or `map` is
 * not a map. */
const struct node *node_get(const struct node *map, const char *key);

/* node_count and node_item treat a node that is not a list as a list of one item, so that the operator can
 * write `to: a` for `to: [a]`. */
static inline size_t node_count(const struct node *node)
{
    return node->kind == NODE_LIST ? node->count : 1;
}

static inline const struct node *node_item(const struct node *node, size_t index)
{
    return node->kind == NODE_LIST ? node->items[index] : node;
}

/* Returns the place of the byte at `offset` in a scalar's text. It also works for a scalar that is quoted or
 * folded over several lines. */
struct place node_place_within(const struct node *scalar, size_t offset);

/* Puts "FILE:LINE:COL: " before the problem's text. */
void place_prefix(struct problem *problem, struct place place);

/* Works like FAIL, and puts the place in front of the text. */
#define FAIL_AT(problem, place, ...) (problem_set(problem, __VA_ARGS__), place_prefix(problem, place), false)
