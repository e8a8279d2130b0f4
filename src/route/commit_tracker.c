#include "weir/route/commit_tracker.h"

#include <stdlib.h>

/* Beyond this many, the newest moves on instead. */
enum { COMMIT_POINTS_MAX = 32 };

/* Then losses stand, as counted: an output that is too small would have the same records read for ever. */
enum { TRIES_MAX = 3 };

struct deposit {
    const struct output *output; /* NULL once it is gone */
    struct output_mark mark;
};

/* Where each output must get to, for one ticket. */
struct commit_point {
    struct list node;
    uint64_t commit_id;
    mono_ms since;    /* when its first message came */
    mono_ms flush_at; /* while some of its records are in aggregates, and it has no marks: when the last of
                         those end */
    bool movable;     /* it is for the present outputs */
    size_t count;
    struct deposit deposits[];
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

static void mark_those_flushed(struct commit_tracker *tracker, struct instant now)
{
    struct output **outputs = (struct output **)(void *)tracker->outputs.data;
    LIST_EACH (point, &tracker->commit_points, struct commit_point, node) {
        if (!point->flush_at || router_deadline(tracker->router) <= point->flush_at)
            continue;
        point->flush_at = 0;
        for (size_t i = 0; i < point->count; i++)
            point->deposits[i] = (struct deposit){outputs[i], output_mark(outputs[i], now)};
    }
}

uint64_t commit_tracker_issue_id(struct commit_tracker *tracker, bool urgent, struct instant now)
{
    if (!tracker->router)
        return tracker->cleared = ++tracker->issued;
    if (urgent && router_last_flush(tracker->router, tracker->listener))
        router_flush(tracker->router, MONO_NEVER);
    mark_those_flushed(tracker, now);

    /* Without aggregates, it waits for a flush that is long past. */
    mono_ms flush_at = mono_max(router_last_flush(tracker->router, tracker->listener), 1);
    struct commit_point *point = LIST_LAST_ITEM(&tracker->commit_points, struct commit_point, node);
    if (!point || !point->movable || (point->flush_at != flush_at && tracker->count < COMMIT_POINTS_MAX)) {
        size_t count = BUFFER_COUNT(&tracker->outputs, struct output *);
        if (!(point = calloc(1, sizeof *point + count * sizeof *point->deposits)))
            out_of_memory();
        *point = (struct commit_point){
            .commit_id = ++tracker->issued, .since = MONO_NEVER, .movable = true, .count = count};
        list_append(&tracker->commit_points, &point->node);
        tracker->count++;
    }
    point->flush_at = flush_at;
    point->since = mono_min(point->since, tracker->unissued_since);
    tracker->unissued_since = MONO_NEVER;
    mark_those_flushed(tracker, now);
    return point->commit_id;
}

static bool is_honoured(const struct commit_point *point)
{
    for (const struct deposit *each = point->deposits;
         !point->flush_at && each < point->deposits + point->count; each++)
        if (each->output && !output_has_secured(each->output, each->mark))
            return false;
    return !point->flush_at;
}

/* An output does not know whose records it pushes out, so any loss while these wait is taken for theirs. */
static bool is_lost(const struct commit_point *point)
{
    for (const struct deposit *each = point->deposits; each < point->deposits + point->count; each++)
        if (each->output && output_has_lost_since(each->output, point->since))
            return true;
    return false;
}

uint64_t commit_tracker_cleared(struct commit_tracker *tracker, struct instant now)
{
    mark_those_flushed(tracker, now);
    LIST_EACH (point, &tracker->commit_points, struct commit_point, node) {
        bool lost = is_lost(point);
        tracker->must_reread |= lost && tracker->rereads < TRIES_MAX - 1;
        if (tracker->must_reread || !is_honoured(point))
            break;
        tracker->rereads = lost ? tracker->rereads : 0;
        tracker->cleared = point->commit_id;
        commit_point_free(tracker, point);
    }
    return tracker->cleared;
}

/* Tickets are cleared in order, so one for the former outputs holds up all later ones. */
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
        for (struct deposit *each = point->deposits; each < point->deposits + point->count; each++) {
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
