/* Keeps one entry for each message sent, and settles the entries from the stack's backlog and failures. */
#include "transport/sctp/sctp_ack_tracker.h"

enum outcome {
    OUTCOME_NO_FAILURE, /* still under way or, if the entry is settled, acknowledged */
    OUTCOME_FAILED,     /* the stack has reported that it did not deliver the message */
    OUTCOME_ABANDONED,  /* the lifetime of this expendable message ran out */
};

struct entry {
    uint32_t length, cost;
    bool expendable;
    enum outcome outcome;
};

static struct entry *entries_of(const struct sctp_ack_tracker *tracker, size_t *count)
{
    *count = tracker->entries.len / sizeof(struct entry);
    return (struct entry *)tracker->entries.data;
}

/* Every context has the top bit set, so that it is never 0. */
#define CONTEXT_MARK 0x80000000U

uint32_t sctp_ack_tracker_next_context(const struct sctp_ack_tracker *tracker)
{
    return (tracker->base_context + (uint32_t)(tracker->entries.len / sizeof(struct entry))) | CONTEXT_MARK;
}

bool sctp_ack_tracker_add(struct sctp_ack_tracker *tracker, struct message_info message, size_t cost)
{
    buffer_put(&tracker->entries,
               &(struct entry){message.length, (uint32_t)cost, message.expendable, OUTCOME_NO_FAILURE},
               sizeof(struct entry));
    tracker->outstanding += cost;
    return !tracker->entries.failed;
}

void sctp_ack_tracker_note_failure(struct sctp_ack_tracker *tracker, uint32_t context)
{
    size_t count, index = (context - tracker->base_context) & ~CONTEXT_MARK;
    struct entry *entries = entries_of(tracker, &count);
    if (context && index >= tracker->settled && index < count &&
        entries[index].outcome == OUTCOME_NO_FAILURE) {
        entries[index].outcome = OUTCOME_FAILED;
        tracker->has_new_failures = true;
    }
}

static void abandon(struct sctp_ack_tracker *tracker, struct entry *entry)
{
    entry->outcome = OUTCOME_ABANDONED;
    tracker->outstanding -= entry->cost;
    entry->cost = 0;
    tracker->abandoned++;
}

void sctp_ack_tracker_settle(struct sctp_ack_tracker *tracker, const struct sctp_backlog *backlog)
{
    size_t count;
    struct entry *entries = entries_of(tracker, &count);
    for (size_t i = tracker->settled; tracker->has_new_failures && i < count; i++)
        if (entries[i].outcome == OUTCOME_FAILED && entries[i].expendable)
            abandon(tracker, &entries[i]);
    tracker->has_new_failures = false;

    for (; tracker->settled < count; tracker->settled++) {
        struct entry *entry = &entries[tracker->settled];
        /* Stop at a failed message. Also stop if the newer messages do not explain the whole backlog, because
         * this message may then still be part of it. */
        if (entry->outcome == OUTCOME_FAILED ||
            (entry->outcome == OUTCOME_NO_FAILURE && tracker->outstanding - entry->cost < backlog->bytes))
            break;
        /* The stack has counted more abandoned messages than it has reported one by one. The oldest
         * expendable messages are the most likely ones. */
        if (entry->outcome == OUTCOME_NO_FAILURE && entry->expendable &&
            tracker->abandoned < backlog->abandoned)
            abandon(tracker, entry);
        tracker->outstanding -= entry->cost;
    }
}

void sctp_ack_tracker_close(struct sctp_ack_tracker *tracker)
{
    size_t count;
    const struct entry *entries = entries_of(tracker, &count);
    while (tracker->settled < count && entries[tracker->settled].outcome != OUTCOME_FAILED)
        tracker->outstanding -= entries[tracker->settled++].cost;
}

struct link_progress sctp_ack_tracker_report(struct sctp_ack_tracker *tracker)
{
    size_t count;
    const struct entry *entries = entries_of(tracker, &count);
    enum outcome outcome =
        tracker->first < tracker->settled ? entries[tracker->first].outcome : OUTCOME_NO_FAILURE;
    while (tracker->first < tracker->settled && entries[tracker->first].outcome == outcome)
        tracker->reported += entries[tracker->first++].length;
    /* Remove the reported entries only once they fill half the buffer, so that few entries are moved. */
    if (tracker->first >= count / 2) {
        buffer_cut(&tracker->entries, 0, tracker->first * sizeof *entries);
        tracker->base_context += (uint32_t)tracker->first;
        tracker->settled -= tracker->first;
        tracker->first = 0;
    }
    return (struct link_progress){.acknowledged = tracker->reported,
                                  .abandoned = outcome == OUTCOME_ABANDONED,
                                  .more = tracker->first < tracker->settled};
}

void sctp_ack_tracker_free(struct sctp_ack_tracker *tracker)
{
    buffer_free(&tracker->entries);
    *tracker = (struct sctp_ack_tracker){0};
}
