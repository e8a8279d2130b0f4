/* Keeps a commit point for each commit ID, and clears the IDs in order as the outputs make their records
 * safe. */
#include "weir/route/commit_tracker.h"

#include <stdlib.h>

/* With this many commit points, the tracker moves the newest one forward and makes no further one. */
enum { COMMIT_POINTS_MAX = 32 };

/* After this many tries a loss stands as counted. Otherwise an output with too small a queue would make the
 * listener read the same records for ever. */
enum { TRIES_MAX = 3 };

struct awaited_mark {
    const struct output *output; /* NULL once it is gone */
    struct output_mark mark;
};

/* The place that each output must reach before one commit ID is cleared. */
struct commit_point {
    struct list node;
    uint64_t commit_id;
    mono_ms since; /* when its first message came */
    /* While aggregates hold some of its records, the point has no marks, and this is when the last of those
     * aggregates ends. It is 0 once the marks are set. */
    mono_ms flush_at;
    bool movable; /* it is for the present router's outputs, so later records may join it */
    size_t count;
    struct awaited_mark marks[];
};

void commit_tracker_init(struct commit_tracker *tracker)
{
    *tracker = (struct commit_tracker){.unissued_since = MONO_NEVER};
    list_init(&tracker->commit_points);
}

static void commit_point_free(struct commit_tracker *tracker, struct commit_point *point)
{
    list_remove(&point->node);
    tracker->count--;
    free(point);
}

void commit_tracker_restart(struct commit_tracker *tracker)
{
    LIST_EACH (point, &tracker->commit_points, struct commit_point, node)
        commit_point_free(tracker, point);
    tracker->unissued_since = MONO_NEVER;
    tracker->rereads += tracker->must_reread;
    tracker->must_reread = false;
}

void commit_tracker_free(struct commit_tracker *tracker)
{
    commit_tracker_restart(tracker);
    buffer_free(&tracker->outputs);
}

/* Sets the marks of each point whose records have all left the aggregates. */
static void mark_flushed_points(struct commit_tracker *tracker, struct instant now)
{
    struct output **outputs = (struct output **)(void *)tracker->outputs.data;
    LIST_EACH (point, &tracker->commit_points, struct commit_point, node) {
        if (!point->flush_at || router_deadline(tracker->router) <= point->flush_at)
            continue;
        point->flush_at = 0;
        for (size_t i = 0; i < point->count; i++)
            point->marks[i] = (struct awaited_mark){outputs[i], output_mark(outputs[i], now)};
    }
}

uint64_t commit_tracker_issue_id(struct commit_tracker *tracker, bool urgent, struct instant now)
{
    if (!tracker->router)
        return tracker->cleared = ++tracker->issued;
    if (urgent && router_last_flush(tracker->router, tracker->listener))
        router_flush(tracker->router, MONO_NEVER);
    mark_flushed_points(tracker, now);

    /* Without aggregates, the point waits for a flush at time 1, which is long past. */
    mono_ms flush_at = mono_max(router_last_flush(tracker->router, tracker->listener), 1);
    struct commit_point *point = LIST_LAST_ITEM(&tracker->commit_points, struct commit_point, node);
    if (!point || !point->movable || (point->flush_at != flush_at && tracker->count < COMMIT_POINTS_MAX)) {
        size_t count = BUFFER_COUNT(&tracker->outputs, struct output *);
        if (!(point = calloc(1, sizeof *point + count * sizeof *point->marks)))
            out_of_memory();
        *point = (struct commit_point){
            .commit_id = ++tracker->issued, .since = MONO_NEVER, .movable = true, .count = count};
        list_append(&tracker->commit_points, &point->node);
        tracker->count++;
    }
    point->flush_at = flush_at;
    point->since = mono_min(point->since, tracker->unissued_since);
    tracker->unissued_since = MONO_NEVER;
    mark_flushed_points(tracker, now);
    return point->commit_id;
}

static bool is_secured(const struct commit_point *point)
{
    for (const struct awaited_mark *each = point->marks;
         !point->flush_at && each < point->marks + point->count; each++)
        if (each->output && !output_has_secured(each->output, each->mark))
            return false;
    return !point->flush_at;
}

/* An output does not know whose records it drops. So any loss while the point waits counts as a loss of its
 * records. */
static bool is_lost(const struct commit_point *point)
{
    for (const struct awaited_mark *each = point->marks; each < point->marks + point->count; each++)
        if (each->output && output_has_lost_since(each->output, point->since))
            return true;
    return false;
}

uint64_t commit_tracker_cleared(struct commit_tracker *tracker, struct instant now)
{
    mark_flushed_points(tracker, now);
    LIST_EACH (point, &tracker->commit_points, struct commit_point, node) {
        bool lost = is_lost(point);
        tracker->must_reread |= lost && tracker->rereads < TRIES_MAX - 1;
        if (tracker->must_reread || !is_secured(point))
            break;
        tracker->rereads = lost ? tracker->rereads : 0;
        tracker->cleared = point->commit_id;
        commit_point_free(tracker, point);
    }
    return tracker->cleared;
}

/* Commit IDs are cleared in order, so an ID for the former outputs delays all later ones. */
void commit_tracker_follow(struct commit_tracker *tracker, struct router *router, size_t listener,
                           struct instant now)
{
    if (tracker->router) {
        commit_tracker_issue_id(tracker, false, now);
        LIST_LAST_ITEM(&tracker->commit_points, struct commit_point, node)->movable = false;
        commit_tracker_cleared(tracker, now);
    }
    tracker->router = router;
    tracker->listener = listener;
    buffer_clear(&tracker->outputs);
    if (router)
        router_list_outputs(router, listener, &tracker->outputs);
    if (tracker->outputs.failed)
        out_of_memory();
}

void commit_tracker_forget_output(struct commit_tracker *tracker, const struct output *output)
{
    LIST_EACH (point, &tracker->commit_points, struct commit_point, node) {
        for (struct awaited_mark *each = point->marks; each < point->marks + point->count; each++) {
            if (each->output != output)
                continue;
            tracker->must_reread |= output_has_lost_since(output, point->since);
            each->output = NULL;
        }
    }
}

bool commit_tracker_has_room(const struct commit_tracker *tracker)
{
    BUFFER_EACH (output, &tracker->outputs, struct output *)
        if (!output_has_room(*output))
            return false;
    return true;
}
