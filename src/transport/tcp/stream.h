/* The entry points of tcp:// and tls://, for the table in transport.c. weir/transport/transport.h describes
 * the calls that lead here. A receiver or link uses TLS if its settings have credentials. */
#pragma once

#include "weir/transport/link_settings.h"
#include "weir/transport/receiver.h"

#include <ev.h>

/* Opens a receiver. Returns NULL on failure, with the cause in `problem`. */
struct receiver *stream_listen(struct ev_loop *loop, const struct receiver_settings *settings,
                               struct problem *problem);

/* Makes a closed link. Returns NULL if memory runs out. */
struct link *stream_link(struct ev_loop *loop, const struct link_settings *settings);

/* Implements link_recheck for a link from stream_link that uses TLS. */
void stream_link_recheck(struct link *link, const struct credentials *credentials);
