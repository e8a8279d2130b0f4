/* Opens the receiver or the link that a URL's scheme calls for. The layers above never name a transport. */
#pragma once

#include "weir/transport/broker.h"
#include "weir/transport/link_settings.h"
#include "weir/transport/receiver.h"

#include <ev.h>

/* Binds at once. NULL with the cause. */
struct receiver *receiver_open(struct ev_loop *loop, const struct receiver_settings *settings,
                               struct problem *problem);

/* Closed until its `open`. NULL without memory. */
struct link *link_new(struct ev_loop *loop, const struct link_settings *settings);

/* For a protected link: takes other credentials for its next sessions, and sets `broken` if they refuse the
 * collector. */
void link_recheck(struct link *link, const struct link_settings *settings);

/* Whether links to the URL use usrsctp, which serves one event loop in a process. */
bool link_needs_one_loop(const struct url *url);

/* Whether links to the URL need CAP_NET_RAW here. Logs that they do, in the name of `who`; fails, with
 * the ways out, if the process lacks it. */
MUST_USE bool link_prepare(const struct url *url, const char *who, bool *needs_raw, struct problem *problem);

/* The same for sending from the addresses of a prefix or, without one, of exporters. */
MUST_USE bool link_prepare_source(struct prefix prefix, const char *who, bool *needs_raw,
                                  struct problem *problem);

/* Checks the settings of a URL with the trait SCHEME_BROKER, without connecting. On false, problem->offset is
 * 1 + the index of the property at fault, or 0 if no single property is. */
MUST_USE bool broker_check(const struct broker_settings *settings, struct problem *problem);

/* After the last receiver and link: runs the loop, for at most a few seconds, until they have said goodbye.
 */
void transports_finish(struct ev_loop *loop);
