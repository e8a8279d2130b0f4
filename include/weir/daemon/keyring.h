/* The credentials of a configuration, loaded. */
#pragma once

#include "weir/config/config.h"
#include "weir/transport/transport.h"

struct keyring;

/* NULL with "FILE:LINE:COL: cause". The configuration must outlive it. */
struct keyring *keyring_load(const struct config *config, struct problem *problem);
void keyring_free(struct keyring *keyring);

/* Of certificates and CRLs that will keep peers out, now or soon. */
void keyring_log_warnings(const struct keyring *keyring);

/* NULL for a plain URL. */
const struct credentials *keyring_get(const struct keyring *keyring, const struct tls_config *tls,
                                      const struct url *url);

/* A closed link to one of the output's collectors. Only a file needs `disk`. NULL without memory. */
struct link *keyring_link(const struct keyring *keyring, struct ev_loop *loop, struct disk *disk,
                          const struct output_config *output, size_t collector);
