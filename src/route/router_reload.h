/* How a new router takes the observation domains over from the router before it. */
#pragma once

#include "weir/route/router.h"

/* The `take_over` operation of the router's ingest_sink. `owner` is a struct route_input. */
void router_take_over_domain(void *owner, struct in_domain *domain);
