/* Reads a map into a struct by a table of its keys. What the files of config/ share. */
#pragma once

#include "weir/config/config.h"

struct loader {
    struct config *config;
    struct arena *arena;
    const char *folder; /* where relative paths start */
    bool from_flags;
    struct problem *problem;

    /* What has been used of the limits on the configuration as a whole. */
    struct expression_usage matches;
    size_t collectors, credential_bytes;
};

struct key;

/* Stores the value at `to`, or fails with a place. */
typedef bool parse_fn(struct loader *loader, const struct key *key, const struct node *value, void *to);

struct key {
    const char *name;
    parse_fn *parse;
    size_t offset;
    const char *fallback; /* read like the operator's text; "" for a map of defaults */
    bool required;
    uint64_t min, max;          /* for numbers, sizes and durations; a `max` of 0 is no limit */
    const char *const *choices; /* for parse_choice, which stores an int */
    const struct key *keys;     /* for parse_nested */
};

/* For a key's row: where its value goes. */
#define IN(type, member) .offset = offsetof(struct type, member)

/* `keys` ends with a row without a name. Keys are read in the table's order. `what` is "a listener". */
MUST_USE bool schema_read(struct loader *loader, const struct node *map, const struct key *keys,
                          const char *what, void *to);

/* Fails if a key stands twice. `compare` is strcmp or strcasecmp. */
MUST_USE bool schema_check_unique(struct loader *loader, const struct node *map,
                                  int (*compare)(const char *, const char *));

/* The text of a scalar that is not empty, or NULL with an error. */
const char *schema_text(struct loader *loader, const struct key *key, const struct node *value);

/* Fails for a list without items. */
MUST_USE bool schema_check_filled(struct loader *loader, const struct key *key, const struct node *value);

/* Fails for a list of more than `most` items. */
MUST_USE bool schema_check_length(struct loader *loader, const struct key *key, const struct node *value,
                                  size_t most);

/* Fails if a key is written although nothing that it is for is there. */
MUST_USE bool schema_check_applies(struct loader *loader, const struct node *map, const char *key,
                                   bool applies, const char *what);

/* The index of the entry with this name in an array of sections. `what` is "listener". */
MUST_USE bool schema_find(struct loader *loader, const struct node *name, const void *sections, size_t count,
                          size_t size, const char *what, size_t *index);

/* Of the key's value or, if the key is missing, of its map. */
struct place place_of_key(const struct node *map, const char *key);

/* Puts the place before an error that a parser of plain text has left. Always false. */
bool schema_fail_at(struct loader *loader, struct place place);
PRINTF_LIKE(3) void schema_warn(struct loader *loader, struct place place, const char *format, ...);

parse_fn parse_text, parse_text_list, parse_path, parse_key_file, parse_bool, parse_count, parse_size,
    parse_duration, parse_choice, parse_url, parse_nested;

/* endpoints.c, routes.c and steps.c: the sections */
parse_fn parse_tls_section, parse_listeners, parse_outputs, parse_routes, parse_steps;

/* validate.c: the rules that span sections */
MUST_USE bool config_validate(struct loader *loader, const struct node *root);

/* delivery.c: the rules for how an output delivers */
MUST_USE bool config_check_delivery(struct loader *loader, size_t output);

/* kafka.c; the last also gives JSON its own default of `domains` */
parse_fn parse_kafka;
MUST_USE bool config_check_kafka_listener(struct loader *loader, const struct listener_config *listener);
MUST_USE bool config_check_kafka_output(struct loader *loader, struct output_config *output);

/* agreement.c */
MUST_USE bool config_check_route_conflicts(struct loader *loader, size_t output, const struct node *routes);

/* config.c: reads a whole tree, and frees the configuration if that fails */
struct config *config_read(struct loader *loader, const struct node *root);
struct config *config_new(void);
