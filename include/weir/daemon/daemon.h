/* Runs the mediator. The main thread handles signals, the admin socket, HTTP and reloads. It moves no record:
 * the workers do that, each on a thread of its own. */
#pragma once

#include "weir/daemon/common/loaded_config.h"

/* What the command line of `weir run` says. */
struct daemon_options {
    struct config_source source; /* read again at each reload */
    struct log_config log;       /* each member overrides the configuration, unless it is negative */
};

/* Runs until SIGTERM or SIGINT, and takes over the caller's reference to `loaded`. Returns false and sets
 * `problem` if the daemon cannot start. All signals are blocked afterwards, as the process is about to
 * exit. */
MUST_USE bool daemon_run(const struct daemon_options *options, struct loaded_config *loaded,
                         struct problem *problem);

/* Sets the log level and format. The options override `config`; a NULL `config` means the defaults. */
void daemon_configure_log(const struct daemon_options *options, const struct config *config);
