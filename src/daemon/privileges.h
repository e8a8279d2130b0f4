/* Giving up root once the listeners are bound. */
#pragma once

#include "weir/config/config.h"

/* Becomes the user for good, with that user's groups and no capability but, if asked, CAP_NET_RAW. */
MUST_USE bool privileges_drop(const struct user_config *user, bool keep_raw_sockets, struct problem *problem);
