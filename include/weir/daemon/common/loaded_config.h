/* A configuration together with the certificates and keys that it names. It never changes, so any thread may
 * read it. It is freed with its last reference. */
#pragma once

#include "weir/config/config.h"
#include "weir/transport/link_settings.h"

#include <stdatomic.h>

/* Where a configuration comes from: the file at `path` or, if that is NULL, the command line's flags. */
struct config_source {
    const char *path;
    const struct config_flags *flags;
};

struct loaded_config {
    atomic_size_t references;
    struct config *config;
    /* The warnings of `config`, in the same format, then those about certificates that will keep peers
     * out. */
    struct buffer warnings;
    struct credentials *credentials[]; /* indexed like config->tls */
};

/* Reads and checks the configuration and its credentials, without using the network. The caller owns one
 * reference. On failure it returns NULL, and `problem` reads "FILE:LINE:COL: cause". */
struct loaded_config *loaded_config_read(struct config_source source, struct problem *problem);

/* Takes another reference, and returns `loaded`. */
struct loaded_config *loaded_config_ref(const struct loaded_config *loaded);

/* Drops a reference. Accepts NULL. */
void loaded_config_unref(struct loaded_config *loaded);

/* Returns the credentials of the entry `tls` for use at `url`, or NULL if that URL is not protected. They
 * belong to `loaded`. */
const struct credentials *loaded_config_credentials(const struct loaded_config *loaded,
                                                    const struct tls_config *tls, const struct url *url);

/* Returns the settings for a link to the output's collector with the index `collector`. They point into
 * `loaded`. For a link to a file, the caller must add `disk`. */
struct link_settings loaded_config_link_settings(const struct loaded_config *loaded,
                                                 const struct output_config *output, size_t collector);

/* Checks that this process may open the transport of every collector. Sets `*needs_raw` if one of them needs
 * CAP_NET_RAW; see link_prepare. */
MUST_USE bool loaded_config_prepare_links(const struct loaded_config *loaded, bool *needs_raw,
                                          struct problem *problem);

/* Returns the first collector whose transport allows only one worker (see link_needs_one_loop), or NULL. */
const struct collector_config *config_find_single_loop_collector(const struct config *config);
