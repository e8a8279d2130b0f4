/* Checks each restored template against its first data, because the exporter may have changed the template
 * while weir was stopped. A template that fails is forgotten, and its data waits for a new definition. */
#pragma once

#include "weir/ingest/ingest.h"

/* Marks a template that has been read from a state file as unchecked. */
void template_check_begin(struct in_template *in_template);

/* Ends the check of a template that the exporter has defined again, or that is being removed. */
void template_check_end(struct in_template *in_template);

/* Call before a message is decoded, while its domain has `unchecked_count` templates. It may forget
 * templates, deliver the sets of the message before, or make the sets of this message wait. */
void template_check_message(struct in_domain *domain, const struct message *message);

/* Delivers the waiting sets of all the host's domains if the message may be the first after a reboot, because
 * the reboot would end their sampling rates. `domain` is that of the message, or NULL if it is new. */
void template_check_before_reboot(struct exporter_host *host, const struct in_domain *domain,
                                  const struct message *message);

/* Delivers the sets that have waited long enough for the next message. */
void template_check_tick(struct in_domain *domain);

/* Learns whether the exporter's headers count its records correctly. Call it for each message whose records
 * could all be counted, before its sequence number is observed. */
void template_check_note_counts(struct in_domain *domain, const struct message *message, uint32_t records,
                                uint32_t templates);

/* Returns true if the data set has only whole records of the layout, and what looks like padding after them.
 * It sets `*count` to their number. */
bool set_fits_layout(struct bytes body, const struct layout *layout, size_t *count);
