/* The state of loading one configuration, which every parser and check receives. */
#pragma once

#include "weir/config/config.h"

struct loader {
    struct config *config;   /* the configuration that is being filled in */
    struct arena *arena;     /* owns all that the parsers allocate */
    const char *folder;      /* where relative paths start */
    bool from_flags;         /* the tree was built from command-line flags, so messages name flags */
    struct problem *problem; /* receives the first error, which ends the loading */

    /* How much has been used of the limits that apply to the configuration as a whole. */
    struct expression_usage matches;
    size_t collectors, credential_bytes;
};

/* Returns an empty configuration for a loader to fill in. It never returns NULL. */
struct config *config_new(void);

/* Reads and validates a whole tree, and returns the loader's configuration. On an error, it frees that
 * configuration and returns NULL. A NULL `root` counts as an error that is already in the loader's problem.
 */
struct config *config_read(struct loader *loader, const struct node *root);
