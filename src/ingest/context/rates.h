/* Keeps the sampling rates that exporters state, and decides which of them can hold for a domain's flows.
 *
 * Each statement belongs to the domain that brought it. The statements of one address are in one table,
 * because a router may send the rates of its whole system from another port and domain than its flows. */
#pragma once

#include "weir/ingest/ingest.h"

/* Stores what an options record says about a rate. */
void rates_read(struct in_domain *domain, const struct layout *layout, struct bytes record,
                const struct header *header);

/* Stores a statement of the domain whose arrivals and times are already set. */
void rates_add(struct in_domain *domain, struct rate_statement statement);

/* Returns the table that has the domain's statements, beside those of other owners. */
struct rate_table *rates_table_of(const struct in_domain *domain);

/* Returns whether any statement may hold for the domain. */
bool rates_exist(const struct in_domain *domain);

/* Makes the cached rates invalid that came from the domain's table. */
void rates_note_change(struct in_domain *domain);

/* Makes the domain neither lend nor borrow a rate. A mediator's domains belong to different routers, and it
 * states in each of them all that holds there. */
void rates_keep_apart(struct in_domain *domain);

/* Sets the rates in the context of a batch of flows. */
void rates_resolve(const struct in_template *in_template, const struct batch *batch,
                   const struct header *header, struct batch_context *context);

/* These three end statements that are older than a reboot. The domain's own are removed. Those of other
 * domains only stop holding for this one, because a line card can reboot alone. */

/* Ends the own statements that arrived before `own_arrival`, and the others before `others_arrival`. */
void rates_end_before(struct in_domain *domain, uint64_t own_arrival, uint64_t others_arrival);

/* Ends those that the uptime in a header shows to be older than the boot. */
void rates_end_by_uptime(struct in_domain *domain, const struct header *header);

/* Ends those that were exported before the boot time. */
void rates_end_by_boot_time(struct in_domain *domain, uint64_t boot_ms);

/* Removes the domain's statements that were neither refreshed nor used for `template_lifetime`. */
void rates_expire(struct in_domain *domain);

/* Removes all the domain's statements. */
void rates_free(struct in_domain *domain);
