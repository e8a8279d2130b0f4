/* Tracks when the state file of a domain must be written or removed, and checks a restored domain against its
 * first message. */
#pragma once

#include "weir/ingest/ingest.h"

/* Marks the domain's state file as out of date. It does nothing if the domain is not saved at all. */
void saved_state_touch(struct in_domain *domain);

/* Notes the sequence number of a message. Call it for each message that is decoded. */
void saved_state_note_message(struct in_domain *domain, const struct header *header);

/* Has the domain's state file removed, if it has one. Call it when the domain ends. */
void saved_state_forget_domain(struct in_domain *domain);

/* Gives the restored sessions of a link-local address to the first exporter that has this address in any
 * zone. Release 0.1.0 saved such addresses without their zones. */
void saved_state_add_zone(struct ingest *ingest, const struct ip_address *address);

/* Call before the first message of a restored domain is decoded. If the message shows that the templates are
 * stale, this drops them. Otherwise it delivers the restored options records. `rebooted` says that the header
 * already shows a reboot; the caller then drops the templates. */
void saved_state_resume(struct in_domain *domain, const struct message *message, bool rebooted);
