/* Reads what options records say about the flows beside them. */
#pragma once

#include "weir/ingest/ingest.h"

/* Stores the boot times, sampling rates and types that a batch of converted options records states. */
void context_read_options(struct in_domain *domain, const struct batch *batch);
