/* Opens the receiver or the link that a URL's scheme calls for. The layers above never name a transport.
 *
 * A receiver or a link belongs to the event loop that it was made with. Use it only on that loop's thread. */
#pragma once

#include "weir/transport/broker.h"
#include "weir/transport/link_settings.h"
#include "weir/transport/receiver.h"

#include <ev.h>

/* Opens a receiver and binds its socket at once. The settings are copied, but not what they point to. Returns
 * NULL on failure, with the cause in `problem`. The caller ends the receiver with receiver->close. */
struct receiver *receiver_open(struct ev_loop *loop, const struct receiver_settings *settings,
                               struct problem *problem);

/* Makes a link, which stays closed until ops->open. The settings are copied, but not what they point to.
 * Returns NULL if memory runs out. The caller frees the link with ops->free. */
struct link *link_new(struct ev_loop *loop, const struct link_settings *settings);

/* Gives a protected link the credentials in `settings` for its next sessions. It also verifies the connected
 * collector with them, and sets link->broken if that fails. It does not call link->notify. */
void link_recheck(struct link *link, const struct link_settings *settings);

/* Returns whether links to the URL use usrsctp. That library serves only one event loop in a process. */
bool link_needs_one_loop(const struct url *url);

/* Checks that this process may open links to the URL. If they need CAP_NET_RAW on this host, it sets
 * `*needs_raw` and logs that, with `who` as the subject. If the process lacks the capability, it fails, and
 * `problem` tells the operator what to do. */
MUST_USE bool link_prepare(const struct url *url, const char *who, bool *needs_raw, struct problem *problem);

/* Checks that this process may send UDP from the addresses of `prefix`, or from the exporters' addresses if
 * the prefix is empty. It sets `*needs_raw` if that needs CAP_NET_RAW, and fails if the process lacks the
 * capability. */
MUST_USE bool link_prepare_source(struct prefix prefix, const char *who, bool *needs_raw,
                                  struct problem *problem);

/* Checks the settings of a URL with the trait SCHEME_BROKER, without connecting. On false, problem->offset is
 * 1 + the index of the property at fault, or 0 if no single property is. */
MUST_USE bool broker_check(const struct broker_settings *settings, struct problem *problem);

/* Call this after the last receiver and link are gone. It runs the loop, for a few seconds at most, until the
 * SCTP and Kafka libraries have closed their connections. */
void transports_finish(struct ev_loop *loop);
