/* The operations that each transport provides for its row of the table in transport.c. */
#pragma once

#include "weir/transport/transport.h"

typedef struct receiver *listen_fn(struct ev_loop *loop, const struct receiver_settings *settings,
                                   struct problem *problem);
typedef struct link *link_fn(struct ev_loop *loop, const struct link_settings *settings);
typedef void recheck_fn(struct link *link, const struct credentials *credentials);
typedef bool check_fn(const struct broker_settings *settings, struct problem *problem);
typedef void finish_fn(struct ev_loop *loop);

recheck_fn sctp_link_recheck, kafka_link_recheck;
listen_fn sctp_listen, kafka_listen;
link_fn sctp_link, kafka_link;
check_fn kafka_check;
finish_fn sctp_finish, kafka_finish;
