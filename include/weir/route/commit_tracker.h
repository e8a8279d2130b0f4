/* For a listener whose source keeps what it has given: whether the outputs that its routes lead to have room,
 * and up to where they have made its records safe. */
#pragma once

#include "weir/route/router.h"

struct commit_tracker {
    struct router *router; /* NULL: it waits for nothing */
    size_t listener;
    struct buffer outputs;     /* struct output * */
    struct list commit_points; /* oldest first */
    size_t count;
    uint64_t issued, cleared;
    mono_ms unissued_since; /* MONO_NEVER if no message has come since the last ticket */
    bool must_reread;       /* an output may have lost some of the records, so no further ticket is cleared */
    unsigned rereads;       /* since one was last cleared without a loss */
};

void commit_tracker_init(struct commit_tracker *tracker);
void commit_tracker_free(struct commit_tracker *tracker);

/* Records go through this router from now on, or with NULL are no longer followed. The former one must have
 * been flushed, and still be there. */
void commit_tracker_follow(struct commit_tracker *tracker, struct router *router, size_t listener,
                           struct instant now);

/* Before a finished output is freed. */
void commit_tracker_forget_output(struct commit_tracker *tracker, const struct output *output);

/* Voids every ticket, for a source that goes back to what it has committed. */
void commit_tracker_restart(struct commit_tracker *tracker);

static inline void commit_tracker_note_message(struct commit_tracker *tracker, mono_ms now)
{
    tracker->unissued_since = mono_min(tracker->unissued_since, now);
}

bool commit_tracker_has_room(const struct commit_tracker *tracker);

/* Stands for all records so far. It may be the last one again. If `urgent`, aggregates end their interval
 * now. */
uint64_t commit_tracker_issue_id(struct commit_tracker *tracker, bool urgent, struct instant now);

/* The highest ticket whose records, and all before them, are safe. */
uint64_t commit_tracker_cleared(struct commit_tracker *tracker, struct instant now);
