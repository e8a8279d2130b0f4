/* A configuration with its credentials. It never changes, and any thread may read it. */
#pragma once

#include "weir/config/config.h"
#include "weir/transport/transport.h"

#include <stdatomic.h>

/* A file, or else flags. */
struct config_source {
    const char *path;
    const struct config_flags *flags;
};

struct loaded_config {
    atomic_size_t references;
    struct config *config;
    struct buffer warnings;            /* as in struct config, and of certificates that will keep peers out */
    struct credentials *credentials[]; /* by the index of their tls entry */
};

/* NULL with "FILE:LINE:COL: cause". */
struct loaded_config *loaded_config_read(struct config_source source, struct problem *problem);
struct loaded_config *loaded_config_ref(const struct loaded_config *loaded);
void loaded_config_unref(struct loaded_config *loaded); /* takes NULL */

/* NULL for a plain URL. */
const struct credentials *loaded_config_credentials(const struct loaded_config *loaded,
                                                    const struct tls_config *tls, const struct url *url);

/* They point into the setup. A link to a file also needs `disk`. */
struct link_settings loaded_config_link_settings(const struct loaded_config *loaded,
                                                 const struct output_config *output, size_t collector);

/* Checks that this process may open every collector's transport; see link_prepare. */
MUST_USE bool loaded_config_prepare_links(const struct loaded_config *loaded, bool *needs_raw,
                                          struct problem *problem);

/* The first for which link_needs_one_loop holds, or NULL. */
const struct collector_config *config_find_single_loop_collector(const struct config *config);
