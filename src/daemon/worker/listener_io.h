/* What a listener does with its receiver's events: it frames and feeds messages to the ingest, notes who was
 * turned away, and answers a topic's questions about room and commits. */
#pragma once

#include "weir/daemon/common/worker_env.h"
#include "weir/daemon/status/status.h"
#include "weir/route/commit_tracker.h"

enum { TURNED_AWAY_MAX = 64 };

struct reception {
    struct workplace *place;
    const char *name; /* for the log; the listener sets and owns it */
    struct ingest *ingest;
    struct custody custody;
    uint64_t refused[REFUSAL_COUNT];
    struct turned_away turned_away[TURNED_AWAY_MAX];
    struct log_limit refusal_logs[REFUSAL_COUNT], connection_log, loss_log;
};

/* Their owner is a reception. */
extern const struct receiver_events reception_events;

/* It takes the ingest over, and must not move afterwards. Close its receiver before freeing it. */
void reception_init(struct reception *reception, struct workplace *place, struct ingest *ingest);
void reception_free(struct reception *reception);

void reception_add_status(const struct reception *reception, struct listener_status *status);
