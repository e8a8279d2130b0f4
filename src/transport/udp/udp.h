/* The entry points of udp:// and dtls://, for the table in transport.c. weir/transport/transport.h describes
 * the calls that lead here. */
#pragma once

#include "weir/transport/link_settings.h"
#include "weir/transport/receiver.h"

#include <ev.h>

/* Opens a receiver for plain UDP. Returns NULL on failure, with the cause in `problem`. */
struct receiver *udp_listen(struct ev_loop *loop, const struct receiver_settings *settings,
                            struct problem *problem);

/* Makes a closed link for plain UDP. Returns NULL if memory runs out. */
struct link *udp_link(struct ev_loop *loop, const struct link_settings *settings);

/* Opens a receiver for DTLS over UDP. Returns NULL on failure, with the cause in `problem`. */
struct receiver *dtls_listen(struct ev_loop *loop, const struct receiver_settings *settings,
                             struct problem *problem);

/* Makes a closed link for DTLS over UDP. Returns NULL if memory runs out. */
struct link *dtls_link(struct ev_loop *loop, const struct link_settings *settings);

/* Implements link_recheck for a link from dtls_link. */
void dtls_link_recheck(struct link *link, const struct credentials *credentials);
