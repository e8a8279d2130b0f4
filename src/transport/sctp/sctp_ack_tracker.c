#include "transport/sctp/sctp_ack_tracker.h"

enum fate { FATE_OPEN, FATE_FAILED, FATE_ABANDONED };

struct entry {
    uint32_t length, cost;
    bool expendable;
    enum fate fate;
};

static struct entry *entries_of(const struct sctp_ledger *ledger, size_t *count)
{
    *count = ledger->entries.len / sizeof(struct entry);
    return (struct entry *)ledger->entries.data;
}

/* The top bit keeps a context from ever being 0. */
#define CONTEXT_MARK 0x80000000U

uint32_t sctp_ledger_next_context(const struct sctp_ledger *ledger)
{
    return (ledger->base_context + (uint32_t)(ledger->entries.len / sizeof(struct entry))) | CONTEXT_MARK;
}

bool sctp_ledger_add(struct sctp_ledger *ledger, struct message_info message, size_t cost)
{
    buffer_put(&ledger->entries,
               &(struct entry){message.length, (uint32_t)cost, message.expendable, FATE_OPEN},
               sizeof(struct entry));
    ledger->outstanding += cost;
    return !ledger->entries.failed;
}

void sctp_ledger_note_failure(struct sctp_ledger *ledger, uint32_t context)
{
    size_t count, index = (context - ledger->base_context) & ~CONTEXT_MARK;
    struct entry *entries = entries_of(ledger, &count);
    if (context && index >= ledger->settled && index < count && entries[index].fate == FATE_OPEN) {
        entries[index].fate = FATE_FAILED;
        ledger->has_new_failures = true;
    }
}

static void abandon(struct sctp_ledger *ledger, struct entry *entry)
{
    entry->fate = FATE_ABANDONED;
    ledger->outstanding -= entry->cost;
    entry->cost = 0;
    ledger->abandoned++;
}

void sctp_ledger_settle(struct sctp_ledger *ledger, const struct sctp_backlog *backlog)
{
    size_t count;
    struct entry *entries = entries_of(ledger, &count);
    for (size_t i = ledger->settled; ledger->has_new_failures && i < count; i++)
        if (entries[i].fate == FATE_FAILED && entries[i].expendable)
            abandon(ledger, &entries[i]);
    ledger->has_new_failures = false;

    for (; ledger->settled < count; ledger->settled++) {
        struct entry *entry = &entries[ledger->settled];
        if (entry->fate == FATE_FAILED ||
            (entry->fate == FATE_OPEN && ledger->outstanding - entry->cost < backlog->bytes))
            break;
        /* The stack has counted more than it has named; the oldest are the likeliest. */
        if (entry->fate == FATE_OPEN && entry->expendable && ledger->abandoned < backlog->abandoned)
            abandon(ledger, entry);
        ledger->outstanding -= entry->cost;
    }
}

void sctp_ledger_close(struct sctp_ledger *ledger)
{
    size_t count;
    const struct entry *entries = entries_of(ledger, &count);
    while (ledger->settled < count && entries[ledger->settled].fate != FATE_FAILED)
        ledger->outstanding -= entries[ledger->settled++].cost;
}

struct link_progress sctp_ledger_report(struct sctp_ledger *ledger)
{
    size_t count;
    const struct entry *entries = entries_of(ledger, &count);
    enum fate fate = ledger->first < ledger->settled ? entries[ledger->first].fate : FATE_OPEN;
    while (ledger->first < ledger->settled && entries[ledger->first].fate == fate)
        ledger->reported += entries[ledger->first++].length;
    if (ledger->first >= count / 2) {
        buffer_cut(&ledger->entries, 0, ledger->first * sizeof *entries);
        ledger->base_context += (uint32_t)ledger->first;
        ledger->settled -= ledger->first;
        ledger->first = 0;
    }
    return (struct link_progress){.acknowledged = ledger->reported,
                                  .abandoned = fate == FATE_ABANDONED,
                                  .more = ledger->first < ledger->settled};
}

void sctp_ledger_free(struct sctp_ledger *ledger)
{
    buffer_free(&ledger->entries);
    *ledger = (struct sctp_ledger){0};
}
