/* One collector's link and probe. It has its own copy of their settings, as it may outlast many
 * configurations. */
#pragma once

#include "weir/daemon/common/loaded_config.h"
#include "weir/daemon/common/worker_env.h"

struct post {
    struct list node;
    struct workplace *place;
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
struct post *post_new(struct workplace *place, struct output **output, struct link_settings settings);
void post_free(struct post *post);

/* Whether its link can go on under these settings. */
bool post_fits(const struct post *post, const struct link_settings *settings);

/* Takes new credentials, which may break the link, and another probe or, with NULL, none. */
void post_update(struct post *post, const struct link_settings *settings, const struct url *health);
