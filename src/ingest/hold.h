/* Holds data sets that wait for their own template, or for a template that their lists name. */
#pragma once

#include "weir/ingest/ingest.h"

/* Holds a copy of a set's body. At a memory limit, the oldest held sets stop waiting to make room. */
void hold_add(struct in_domain *domain, const struct header *header, uint16_t id, struct bytes body);

/* Delivers the held sets of a defined template. Unless `all` is set, a set whose lists name an unknown
 * template waits a moment longer. */
void hold_release(struct in_template *in_template, bool all);

/* Delivers the sets that wait for the templates of their lists, in order. Unless `all` is set, it stops at
 * the first set that must wait longer. */
void hold_release_lists(struct in_domain *domain, bool all);

/* Delivers the held sets that the latest templates have made decodable. */
void hold_release_pending(struct in_domain *domain);

/* Drops the sets that wait for this template, and reports each with `reason`. */
void hold_discard(struct in_template *in_template, enum undecoded reason);

/* Ends the wait of the sets that have been held for as long as the setting `hold` allows. */
void hold_expire(struct ingest *ingest);
