/* A listener at work: it joins a transport's receiver to an ingest. */
#pragma once

#include "weir/daemon/keyring.h"
#include "weir/daemon/state_dir.h"
#include "weir/ingest/ingest.h"

struct listener;

/* Keeps `*now` current for the sink. NULL with the cause. */
struct listener *listener_open(struct ev_loop *loop, const struct listener_config *config,
                               const struct keyring *keyring, struct ingest_sink sink, struct instant *now,
                               struct problem *problem);

/* Before the loop runs: makes a UDP listener remember its templates, and restores them. */
MUST_USE bool listener_remember(struct listener *listener, struct state_dir *state,
                                struct state_writer *writer, struct problem *problem);

/* Delivers what has already arrived, and ends every session. The totals stay readable. */
void listener_stop(struct listener *listener);
void listener_free(struct listener *listener);

void listener_describe_totals(const struct listener *listener, struct buffer *out);
