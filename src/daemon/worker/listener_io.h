/* Handles the events of a listener's receiver. It cuts streams into messages, passes messages to the ingest,
 * and remembers refused peers. For a topic, it also tells the receiver when to pause and what to commit. */
#pragma once

#include "weir/daemon/common/worker_env.h"
#include "weir/daemon/status/listener_status.h"
#include "weir/route/commit_tracker.h"
#include "weir/transport/broker.h"
#include "weir/transport/receiver.h"

enum { REFUSED_PEERS_MAX = 64 };

struct listener_io {
    struct worker_env *env;
    const char *name; /* for the log; the listener sets and owns it */
    struct ingest *ingest;
    struct commit_tracker tracker;
    uint64_t refused[REFUSAL_COUNT];
    struct refused_peer refused_peers[REFUSED_PEERS_MAX]; /* the latest; unused entries have a count of 0 */
    struct log_limit refusal_logs[REFUSAL_COUNT], connection_log, loss_log;
};

/* The tables for struct receiver_settings, whose `owner` must be a struct listener_io. */
extern const struct receiver_events listener_io_events;
extern const struct commit_ops listener_io_commit_ops;

/* Takes over `ingest`. `io` must not move afterwards. */
void listener_io_init(struct listener_io *io, struct worker_env *env, struct ingest *ingest);

/* Frees the ingest and the commit tracker. The receiver must have been closed. */
void listener_io_free(struct listener_io *io);

/* Adds the ingest's counters and the refused peers to `status`. */
void listener_io_add_status(const struct listener_io *io, struct listener_status *status);
