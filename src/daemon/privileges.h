/* Gives up root once the listeners are bound. */
#pragma once

#include "weir/config/config.h"

/* Becomes `user` permanently, with that user's groups. It keeps no capability, except CAP_NET_RAW with
 * `keep_raw_sockets`. Call it before any thread starts, because each thread has capabilities of its own. */
MUST_USE bool privileges_drop(const struct user_config *user, bool keep_raw_sockets, struct problem *problem);
