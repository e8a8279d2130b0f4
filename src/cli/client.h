/* The client's end of the admin socket, for `weir status`, `weir reload` and `weir tap`. */
#pragma once

#include "cli/arguments.h"

#define DEFAULT_SOCKET "/run/weir/weir.sock"

/* The help for the options that name the daemon. */
#define DAEMON_HELP                                                              \
    "  -c, --config FILE   the daemon's configuration, which names its socket\n" \
    "  --socket PATH       the socket itself (default: " DEFAULT_SOCKET ")\n"

/* Sends `command` to the running daemon, with the tap's arguments if there are any. Prints the answer as it
 * arrives, and returns the exit status. */
int ask_daemon(struct arguments *arguments, const char *command);
