/* Some collectors read the sampling rate only from options records. Under their profiles, each message with
 * flows has one rate, and starts with the options that state it. The rate comes from the flows as they are
 * sent, so no lost datagram, failover, replay or restart can give them another one. */
#pragma once

#include "egress/format/writer.h"

/* Returns the rate in a queued flow. The template must have a `rate_field`. */
static inline uint32_t message_rate_of(const struct out_template *out_template, struct bytes flow)
{
    return (uint32_t)record_number(out_template->layout, flow, out_template->encoding.rate_field);
}

/* Makes the options templates that flows of this template need. The caller must then send the new templates.
 * Returns false without room. */
MUST_USE bool message_rate_acquire(const struct out_template *out_template);

/* Releases the domain's options templates. A domain without users must not keep them. */
void message_rate_release(struct out_domain *domain);

/* Begins a message for flows of this template, and states the rate in it. Returns the room for the flows,
 * which is at least `needed`. */
size_t message_rate_begin(struct writer *writer, const struct out_template *out_template, uint32_t rate,
                          size_t needed);

/* Cuts `flows` off before the first that has another rate than the open message. Returns how many are left.
 */
size_t message_rate_keep_same(const struct writer *writer, const struct out_template *out_template,
                              struct bytes *flows);
