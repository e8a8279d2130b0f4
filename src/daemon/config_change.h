/* Moves all workers from the running configuration to a new one. The start uses it too, with no running
 * configuration.
 *
 * Everything that can fail comes first: config_change_prepare_folders and config_change_bind. Then the caller
 * either commits the change, which cannot fail, or abandons it. Running workers must be held from
 * config_change_new until then. */
#pragma once

#include "weir/daemon/common/loaded_config.h"

struct daemon;

/* Decides which running listener each listener of `loaded` continues, and creates the others. It first
 * completes the hand-over of an earlier reload. `loaded` must outlive the change. */
struct config_change *config_change_new(struct daemon *daemon, struct loaded_config *loaded);

/* Binds the sockets that the new configuration needs, beside the running ones. If a new listener needs the
 * port of a socket that the change would close anyway, that socket is closed here. */
MUST_USE bool config_change_bind(struct config_change *change, struct problem *problem);

/* Creates the folders for the disk queues and saved templates of `config`, and checks that weir can use them.
 * The workers need not be held. */
MUST_USE bool config_change_prepare_folders(const struct daemon *daemon, const struct config *config,
                                            struct problem *problem);

/* Puts the new configuration into force in every worker, and frees the change. */
void config_change_commit(struct config_change *change);

/* Closes the new sockets, tries to bind again those that config_change_bind closed, and frees the change.
 * Accepts NULL. */
void config_change_abandon(struct config_change *change);
