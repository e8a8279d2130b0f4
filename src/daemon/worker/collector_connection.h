/* The link to one collector and that collector's health probe, in one worker. It has its own copy of their
 * settings, because it may outlive many configurations. */
#pragma once

#include "weir/base/buffer.h"
#include "weir/daemon/common/worker_env.h"
#include "weir/transport/link_settings.h"

struct collector_connection {
    struct list node; /* in worker_output->connections */
    struct worker_env *env;
    struct output **output;
    struct link *link;
    bool retired; /* a reload has removed it; it stays until the output gives the link back */

    struct link_settings settings; /* points to the copies below */
    struct url url, health_url;
    struct sctp_tuning sctp;
    char *name;
    struct buffer properties;
    struct credentials *credentials; /* a reference, or NULL */
    struct health *health;           /* the probe, or NULL */
};

/* Creates the link, which stays closed until the output opens it. The link's events go to `*output`. That may
 * be set later, because an output is created after its links. */
struct collector_connection *collector_connection_new(struct worker_env *env, struct output **output,
                                                      struct link_settings settings);

/* Frees the link and the probe, and takes the connection off its list. No output may use the link any
 * more. */
void collector_connection_free(struct collector_connection *connection);

/* Returns whether the link can stay open under `settings`. If not, a reload must make a new connection. */
bool collector_connection_fits(const struct collector_connection *connection,
                               const struct link_settings *settings);

/* Takes the credentials of `settings`, which breaks the link if they no longer accept the collector. Probes
 * the URL `health` from here on, or nothing if that is NULL. */
void collector_connection_update(struct collector_connection *connection,
                                 const struct link_settings *settings, const struct url *health);
