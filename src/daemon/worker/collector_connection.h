/* One collector's link and probe. It has its own copy of their settings, as it may outlast many
 * configurations. */
#pragma once

#include "weir/daemon/common/loaded_config.h"
#include "weir/daemon/common/worker_env.h"

struct collector_connection {
    struct list node;
    struct worker_env *env;
    struct output **output;
    struct link *link;
    bool retired;

    struct link_settings settings;
    struct url url, health_url;
    struct sctp_tuning sctp;
    char *name;
    struct buffer properties;
    struct credentials *credentials;
    struct health *health;
};

/* Its events go to `*output`, which may be set later. */
struct collector_connection *collector_connection_new(struct worker_env *env, struct output **output,
                                                      struct link_settings settings);
void collector_connection_free(struct collector_connection *connection);

/* Whether its link can go on under these settings. */
bool collector_connection_fits(const struct collector_connection *connection,
                               const struct link_settings *settings);

/* Takes new credentials, which may break the link, and another probe or, with NULL, none. */
void collector_connection_update(struct collector_connection *connection,
                                 const struct link_settings *settings, const struct url *health);
