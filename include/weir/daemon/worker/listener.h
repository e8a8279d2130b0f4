/* One listener in one worker. It joins a transport's receiver, which has the socket, to an ingest, which has
 * the sessions and templates. It survives a reload, even one that gives it another socket.
 *
 * The order of calls is listener_new, listener_bind, listener_switch, listener_configure. A reload repeats
 * the last one or the last three. */
#pragma once

#include "weir/daemon/common/loaded_config.h"
#include "weir/daemon/common/worker_env.h"
#include "weir/daemon/status/listener_status.h"

struct commit_tracker;
struct listener;

/* The new listener has no socket, and discards records until listener_configure. */
struct listener *listener_new(struct worker_env *env);

/* Delivers what has already arrived, and ends every session. The status stays readable. A topic's consumer
 * stays in its group until listener_unbind, so that it can commit the records that the outputs still send. */
void listener_stop(struct listener *listener);

/* Stops the listener, closes its socket and frees it. Accepts NULL. */
void listener_free(struct listener *listener);

/* Binds a new socket beside the one in use. Before the loop runs again, call either listener_switch and
 * listener_configure, or listener_cancel_bind. */
MUST_USE bool listener_bind(struct listener *listener, const struct loaded_config *loaded,
                            const struct listener_config *config, struct problem *problem);

/* Closes the socket that listener_bind opened, if there is one. The socket in use stays. */
void listener_cancel_bind(struct listener *listener);

/* Delivers what has arrived at the socket in use, and closes it. */
void listener_unbind(struct listener *listener);

/* Returns whether a configured listener has its socket, or needs none in this worker. */
bool listener_is_bound(const struct listener *listener);

/* Closes the socket in use, and puts the one from listener_bind in its place. */
void listener_switch(struct listener *listener);

/* Applies the settings, and sends records to `sink` from here on. `loaded` must stay valid until the next
 * call. A change of the URL's scheme ends all sessions. */
void listener_configure(struct listener *listener, const struct loaded_config *loaded,
                        const struct listener_config *config, struct ingest_sink sink);

/* Does one step of the work that listener_configure leaves: it rechecks one connected peer against the new
 * settings, or hands one domain over to the new sink. Call it until it returns false. */
bool listener_catch_up(struct listener *listener);

/* Returns the tracker that tells a listener on a topic what it may commit. If the tracker follows no router,
 * the listener only observes the topic and commits nothing. */
struct commit_tracker *listener_commit_tracker(struct listener *listener);

/* Adds this worker's counts to `status`. */
void listener_add_status(struct listener *listener, struct listener_status *status);

/* Returns the list of struct session; see ingest_sessions. */
const struct list *listener_sessions(const struct listener *listener);

/* Returns whether a socket that was bound for `a` can serve `b`, so that a reload can keep it open. */
bool listeners_share_socket(const struct listener_config *a, const struct listener_config *b);
