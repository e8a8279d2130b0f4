/* Tells a listener that reads from a broker when to pause and when to commit. The listener pauses while any
 * of its outputs lacks room. It commits a message once every output has delivered that message's records,
 * synced them to disk, or dropped them for good.
 *
 * No record carries an offset. The listener asks for a commit ID, which stands for all records so far, and
 * later asks which IDs are cleared. */
#pragma once

#include "weir/route/router.h"

struct commit_tracker {
    struct router *router; /* NULL if the tracker waits for no output */
    size_t listener;
    struct buffer outputs;     /* struct output * */
    struct list commit_points; /* oldest first */
    size_t count;
    uint64_t issued, cleared;
    mono_ms unissued_since; /* MONO_NEVER if no message has come since the last commit ID */
    bool must_reread;       /* an output may have lost records, so no further ID is cleared */
    unsigned rereads;       /* how often that happened since an ID was last cleared without a loss */
};

void commit_tracker_init(struct commit_tracker *tracker);
void commit_tracker_free(struct commit_tracker *tracker);

/* Follows the records through this router from now on, or through none if it is NULL. The former router must
 * have been flushed, and must not be freed yet. */
void commit_tracker_follow(struct commit_tracker *tracker, struct router *router, size_t listener,
                           struct instant now);

/* Stops waiting for an output. Call it after the output has finished and before it is freed. */
void commit_tracker_forget_output(struct commit_tracker *tracker, const struct output *output);

/* Voids every commit ID, because the listener goes back to what it has committed. */
void commit_tracker_restart(struct commit_tracker *tracker);

/* Notes that a message has arrived, so that losses from now on may be its records. */
static inline void commit_tracker_note_message(struct commit_tracker *tracker, mono_ms now)
{
    tracker->unissued_since = mono_min(tracker->unissued_since, now);
}

/* Returns whether every output of the listener has room for one more message. */
bool commit_tracker_has_room(const struct commit_tracker *tracker);

/* Returns a commit ID that stands for all records so far. It may equal the previous ID. With `urgent`,
 * aggregate steps end their interval now. */
uint64_t commit_tracker_issue_id(struct commit_tracker *tracker, bool urgent, struct instant now);

/* Returns the highest commit ID whose records, and all earlier records, are safe. */
uint64_t commit_tracker_cleared(struct commit_tracker *tracker, struct instant now);
