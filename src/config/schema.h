/* Reads a map of the configuration into a struct, guided by a table with one row for each key. A function
 * here that fails leaves "FILE:LINE:COL: cause" in the loader's problem. */
#pragma once

#include "weir/config/node.h"

struct loader;
struct key;

/* Parses the value of one key and stores it at `to`. On an error, it sets the loader's problem, including the
 * place, and returns false. */
typedef bool parse_fn(struct loader *loader, const struct key *key, const struct node *value, void *to);

/* One row of a key table. */
struct key {
    const char *name;
    parse_fn *parse;
    size_t offset; /* where the value goes in the struct; 0 also gives a parser the whole struct */
    /* The default, which is parsed like the operator's text. "" gives a nested map its own defaults. */
    const char *fallback;
    bool required;              /* not enforced for command-line flags */
    uint64_t min, max;          /* for numbers, sizes and durations; a `max` of 0 means no limit */
    const char *const *choices; /* for parse_choice; ends with NULL */
    const struct key *keys;     /* for parse_nested */
};

/* Sets a row's `offset` to that of `member` in `struct type`. */
#define IN(type, member) .offset = offsetof(struct type, member)

/* Reads `map` into the struct at `to`, and refuses unknown and repeated keys. The table `keys` ends with a
 * row that has no name. Keys are parsed in the table's order, whatever their order in the file. `what` names
 * the map in messages, as in "a listener". */
MUST_USE bool schema_read(struct loader *loader, const struct node *map, const struct key *keys,
                          const char *what, void *to);

/* Fails if a key appears twice in the map. `compare` is strcmp or strcasecmp. */
MUST_USE bool schema_check_unique(struct loader *loader, const struct node *map,
                                  int (*compare)(const char *, const char *));

/* Returns the text of a scalar. Fails, and returns NULL, if the value is empty, a list or a map. */
const char *schema_text(struct loader *loader, const struct key *key, const struct node *value);

/* Fails if the value is an empty list. */
MUST_USE bool schema_check_filled(struct loader *loader, const struct key *key, const struct node *value);

/* Fails if the value is a list of more than `most` items. */
MUST_USE bool schema_check_length(struct loader *loader, const struct key *key, const struct node *value,
                                  size_t most);

/* Fails if the map has the key although `applies` is false, so that no setting is ignored in silence. `what`
 * says in the message what the key is for, as in "udp://". */
MUST_USE bool schema_check_applies(struct loader *loader, const struct node *map, const char *key,
                                   bool applies, const char *what);

/* Finds the index of the entry called `name`, or fails with a suggestion. `sections` is an array of `count`
 * structs of `size` bytes, each starting with a struct named. `what` names their kind, as in "listener". */
MUST_USE bool schema_find(struct loader *loader, const struct node *name, const void *sections, size_t count,
                          size_t size, const char *what, size_t *index);

/* Returns the place of the key's value, or the place of the map if it lacks the key. */
struct place place_of_key(const struct node *map, const char *key);

/* Puts the place in front of an error that is already in the loader's problem, such as one from url_parse. It
 * always returns false. */
bool schema_fail_at(struct loader *loader, struct place place);

/* Adds a warning to the configuration's `warnings`. Loading continues. */
PRINTF_LIKE(3) void schema_warn(struct loader *loader, struct place place, const char *format, ...);
