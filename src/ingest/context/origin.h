/* Works out whose records a domain carries. The sender may be a mediator or a relay, which names the original
 * exporter in an options record. */
#pragma once

#include "weir/ingest/ingest.h"

/* Returns whether options records of this layout can name an exporter. */
bool layout_names_origin(const struct layout *layout);

/* Learns the exporter that an options record names. */
void origin_read(struct in_domain *domain, const struct layout *layout, struct bytes record);

/* Sets the context's `exporter`, `origin` and `named`, by the listener's settings and what the domain has
 * named. */
void origin_choose_exporter(struct in_domain *domain);

/* Returns whether two domains of one sender name different exporters. */
bool origins_differ(const struct in_domain *a, const struct in_domain *b);
