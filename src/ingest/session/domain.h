/* One observation domain of one session: its lifetime and its sequence numbers. Its templates are in
 * in_template.h. */
#pragma once

#include "weir/ingest/ingest.h"

/* Returns the session's domain with the header's domain ID and version, or NULL. */
struct in_domain *domain_find(const struct session *session, const struct header *header);

/* Adds the domain that the header names. The version must be that of an input protocol. */
MUST_USE enum reject domain_add(struct session *session, const struct header *header,
                                struct in_domain **added);

/* Frees the domain with its templates. Open gaps count as lost, and sets without a template as undecoded. */
void domain_free(struct in_domain *domain);

/* Expires the gaps, waits and templates that are due. It may free a domain that is empty and silent. */
void domain_tick(struct in_domain *domain);

/* Lets the current sink take the domain over after ingest_redirect. It does nothing if the sink already
 * has. */
void domain_hand_over(struct in_domain *domain);

/* Makes the sink forget the domain and its templates, so that the next records are routed afresh. */
void domain_forget_routing(struct in_domain *domain);

/* Charges the host for a type record until the domain ends. Returns false if the host is at its limit. */
MUST_USE bool domain_charge_type(struct in_domain *domain, size_t cost);

/* Returns the sequence of one SCTP stream, because each stream counts by itself (RFC 7011 3.1). Returns NULL
 * without room. The result is valid until the next call. */
struct sequence *domain_sequence(struct in_domain *domain, uint16_t stream);

/* Counts the open gaps as lost, and forgets the expected number of every stream. */
void domain_restart_sequences(struct in_domain *domain);

/* Returns true if the exporter booted between the two headers. Returns false if the protocol cannot show
 * that. */
bool domain_booted_between(const struct in_domain *domain, const struct header *earlier,
                           const struct header *later);
