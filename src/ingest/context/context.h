/* Resolves the context of flows: their exporter, sampling rate, time base and address family. This is the
 * only code that learns those from options records and headers. The rest of the ingest tells it what arrives,
 * and gets a struct batch_context for each batch of flows.
 *
 * origin.c names the exporter, rates.c keeps the sampling rates, clock.c measures and corrects the exporter's
 * clock, and saved_context.c takes all of it through a restart. */
#pragma once

#include "weir/ingest/ingest.h"

/* Works out the exporter from the listener's settings. Call it for a new domain, and after a reload. */
void context_configure(struct in_domain *domain);

/* Forgets what the domain has stated, because it ends. */
void context_free(struct in_domain *domain);

/* Looks at the header of a message before its sets are applied, and sets its `skew_ms`. */
void context_note_message(struct in_domain *domain, struct header *header);

/* Notes a message that defines a template. In IPFIX, that can be the first sign of a reboot. */
void context_note_template(struct in_domain *domain, const struct header *header);

/* Notes records that are about to be converted. They may confirm a reboot, which ends the boot time. */
void context_note_records(struct in_domain *domain, const struct header *header, enum record_kind kind);

/* Ends all that the exporter stated before the reboot which this message has shown. */
void context_note_reboot(struct in_domain *domain, const struct header *header);

/* Learns the origin, the boot time and the sampling rates from a batch of options records. */
void context_read_options(struct in_domain *domain, const struct batch *batch, const struct header *header);

/* Fills in the context of a batch of converted flows. */
void context_resolve(const struct in_template *in_template, const struct batch *batch,
                     const struct header *header, struct batch_context *context);

/* Expires the domain's statements that were neither refreshed nor used. Returns whether any is left, in which
 * case the domain must stay. */
bool context_tick(struct in_domain *domain);
