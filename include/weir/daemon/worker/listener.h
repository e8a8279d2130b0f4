/* A listener at work in one worker: it joins a transport's receiver to an ingest, and outlives both a change
 * of its settings and a change of its socket. */
#pragma once

#include "weir/daemon/common/worker_env.h"
#include "daemon/status/status.h"
#include "weir/route/commit_tracker.h"

struct listener;

/* It takes no records until listener_configure. */
struct listener *listener_new(struct worker_env *env);

/* Delivers what has already arrived, and ends every session. The status stays readable. A topic's consumer
 * stays in its group until listener_unbind, so that it can commit what the outputs still make safe. */
void listener_stop(struct listener *listener);
void listener_free(struct listener *listener);

/* Binds a socket beside the one in use. It must be taken up by listener_configure, or given up, before the
 * loop runs. */
MUST_USE bool listener_bind(struct listener *listener, const struct loaded_config *loaded,
                            const struct listener_config *config, struct problem *problem);
void listener_give_up(struct listener *listener);

/* Delivers what has arrived at the socket in use, and closes it. */
void listener_unbind(struct listener *listener);
bool listener_is_bound(const struct listener *listener);

/* Makes the socket beside the one in use take its place. */
void listener_switch(struct listener *listener);

/* The setup must last until the next call. Then call listener_catch_up until it gives false: each call judges
 * one connected peer again, or hands one domain over to the sink. */
void listener_configure(struct listener *listener, const struct loaded_config *loaded,
                        const struct listener_config *config, struct ingest_sink sink);
bool listener_catch_up(struct listener *listener);

/* A listener on a topic commits only what this has cleared. If it follows no router, it only looks at the
 * topic. */
struct commit_tracker *listener_commit_tracker(struct listener *listener);

void listener_add_status(struct listener *listener, struct listener_status *status);
const struct list *listener_sessions(const struct listener *listener);

/* Whether one socket serves both. */
bool listeners_share_socket(const struct listener_config *a, const struct listener_config *b);
