/* What a listener does with its receiver's events: it frames and feeds messages to the ingest, notes who was
 * turned away, and answers a topic's questions about room and commits. */
#pragma once

#include "weir/daemon/common/worker_env.h"
#include "daemon/status/status.h"
#include "weir/route/commit_tracker.h"

enum { REFUSED_PEERS_MAX = 64 };

struct listener_io {
    struct worker_env *env;
    const char *name; /* for the log; the listener sets and owns it */
    struct ingest *ingest;
    struct commit_tracker tracker;
    uint64_t refused[REFUSAL_COUNT];
    struct refused_peer refused_peers[REFUSED_PEERS_MAX];
    struct log_limit refusal_logs[REFUSAL_COUNT], connection_log, loss_log;
};

/* Their owner is a reception. */
extern const struct receiver_events listener_io_events;
extern const struct commit_ops listener_io_commit_ops;

/* It takes the ingest over, and must not move afterwards. Close its receiver before freeing it. */
void listener_io_init(struct listener_io *io, struct worker_env *env, struct ingest *ingest);
void listener_io_free(struct listener_io *io);

void listener_io_add_status(const struct listener_io *io, struct listener_status *status);
