/* The types of the operations in the table in transport.c, and the entry points of SCTP and Kafka. The other
 * transports declare theirs in their own folders. */
#pragma once

#include "weir/transport/transport.h"

/* Implements receiver_open. */
typedef struct receiver *listen_fn(struct ev_loop *loop, const struct receiver_settings *settings,
                                   struct problem *problem);

/* Implements link_new. */
typedef struct link *link_fn(struct ev_loop *loop, const struct link_settings *settings);

/* Implements link_recheck. */
typedef void recheck_fn(struct link *link, const struct credentials *credentials);

/* Implements broker_check. */
typedef bool check_fn(const struct broker_settings *settings, struct problem *problem);

/* Implements transports_finish. */
typedef void finish_fn(struct ev_loop *loop);

recheck_fn sctp_link_recheck, kafka_link_recheck;
listen_fn sctp_listen, kafka_listen;
link_fn sctp_link, kafka_link;
check_fn kafka_check;
finish_fn sctp_finish, kafka_finish;
