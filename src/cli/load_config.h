/* Loads the configuration for a command, and prints its warnings or its error on standard error. */
#pragma once

#include "cli/arguments.h"
#include "weir/daemon/common/loaded_config.h"

/* Loads the file of -c or, without one, builds a configuration from the flags. The caller owns one reference.
 * Returns NULL after printing the error. */
struct loaded_config *load_config_with_credentials(const struct arguments *arguments);

/* Loads the file of -c, which must be given, and reads no certificates. The caller frees the result. Returns
 * NULL after printing the error. */
struct config *load_config(const struct arguments *arguments);
