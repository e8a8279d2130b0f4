/* A configuration with its credentials. It never changes, and any thread may read it. */
#pragma once

#include "weir/config/config.h"
#include "weir/transport/transport.h"

#include <stdatomic.h>

/* A file, or else flags. */
struct setup_source {
    const char *path;
    const struct config_flags *flags;
};

struct setup {
    atomic_size_t references;
    struct config *config;
    struct buffer warnings;            /* as in struct config, and of certificates that will keep peers out */
    struct credentials *credentials[]; /* by the index of their tls entry */
};

/* NULL with "FILE:LINE:COL: cause". */
struct setup *setup_load(struct setup_source source, struct problem *problem);
struct setup *setup_ref(const struct setup *setup);
void setup_unref(struct setup *setup); /* takes NULL */

/* NULL for a plain URL. */
const struct credentials *setup_credentials(const struct setup *setup, const struct tls_config *tls,
                                            const struct url *url);

/* They point into the setup. A link to a file also needs `disk`. */
struct link_settings setup_link(const struct setup *setup, const struct output_config *output,
                                size_t collector);

/* Checks that this process may open every collector's transport; see link_prepare. */
MUST_USE bool setup_prepare_links(const struct setup *setup, bool *needs_raw, struct problem *problem);

/* The first for which link_needs_one_loop holds, or NULL. */
const struct collector_config *setup_find_single_loop_collector(const struct config *config);
