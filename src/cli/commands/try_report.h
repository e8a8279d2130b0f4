/* What `weir try` says at the end: a table of the routes, and warnings. */
#pragma once

#include "weir/route/router.h"

/* `seen` has every element of the capture's templates. */
void try_report(const struct config *config, const struct router *router, size_t listener, uint64_t unrouted,
                const struct dictionary *seen);
