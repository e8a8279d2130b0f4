/* Composes the messages for a collector, in any format. The compose_ functions write into the collector's
 * encoder, and the sender passes that to the link. */
#pragma once

#include "egress/collector/collector.h"

/* A run is composed in one piece, so it stops growing when its composed_size is above this. */
enum { COMPOSED_RUN_MAX = 128 << 10 };

/* Returns a generous guess at the bytes that records take in messages. Work is divided by it into pieces that
 * do not hold up the event loop. */
size_t composed_size(const struct out_template *out_template, size_t size, size_t count);

/* Returns whether the collector is sent templates and options again at intervals. */
bool collector_gets_refreshes(const struct collector *collector);

/* Announces or refreshes the domains that are due by `due_by`, until the encoder holds `budget` bytes. A
 * `due_by` of 0 selects the domains that the collector has not been told of. */
void compose_announcements(struct collector *collector, mono_ms due_by, size_t budget);

/* Takes runs off the queue for about `budget` bytes of messages, and composes them. */
void compose_data(struct collector *collector, size_t budget);

/* Withdraws the template, if the collector's session knows it and the format has withdrawals. */
void compose_withdrawal(struct collector *collector, const struct out_template *out_template);

/* Reports the domain's losses to its collector, without waiting for more records. */
void compose_losses(struct out_domain *domain);

/* Composes a message that tests whether a UDP collector is there. Without any template, it does nothing. */
void compose_probe(struct collector *collector);
