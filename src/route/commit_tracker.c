#include "weir/route/commit_tracker.h"

#include <stdlib.h>

/* Beyond this many, the newest moves on instead. */
enum { RECEIPTS_MAX = 32 };

/* Then losses stand, as counted: an output that is too small would have the same records read for ever. */
enum { TRIES_MAX = 3 };

struct deposit {
    const struct output *output; /* NULL once it is gone */
    struct output_mark mark;
};

/* Where each output must get to, for one ticket. */
struct receipt {
    struct list node;
    uint64_t ticket;
    mono_ms since;    /* when its first message came */
    mono_ms flush_at; /* while some of its records are in aggregates, and it has no marks: when the last of
                         those end */
    bool movable;     /* it is for the present outputs */
    size_t count;
    struct deposit deposits[];
};

void custody_init(struct custody *custody)
{
    *custody = (struct custody){.unticketed_since = MONO_NEVER};
    list_init(&custody->receipts);
}

static void receipt_free(struct custody *custody, struct receipt *receipt)
{
    list_remove(&receipt->node);
    custody->count--;
    free(receipt);
}

void custody_restart(struct custody *custody)
{
    LIST_EACH (receipt, &custody->receipts, struct receipt, node)
        receipt_free(custody, receipt);
    custody->unticketed_since = MONO_NEVER;
    custody->forfeits += custody->forfeited;
    custody->forfeited = false;
}

void custody_free(struct custody *custody)
{
    custody_restart(custody);
    buffer_free(&custody->outputs);
}

static void mark_those_flushed(struct custody *custody, struct instant now)
{
    struct output **outputs = (struct output **)(void *)custody->outputs.data;
    LIST_EACH (receipt, &custody->receipts, struct receipt, node) {
        if (!receipt->flush_at || router_deadline(custody->router) <= receipt->flush_at)
            continue;
        receipt->flush_at = 0;
        for (size_t i = 0; i < receipt->count; i++)
            receipt->deposits[i] = (struct deposit){outputs[i], output_mark(outputs[i], now)};
    }
}

uint64_t custody_ticket(struct custody *custody, bool urgent, struct instant now)
{
    if (!custody->router)
        return custody->cleared = ++custody->issued;
    if (urgent && router_last_flush(custody->router, custody->listener))
        router_flush(custody->router, MONO_NEVER);
    mark_those_flushed(custody, now);

    /* Without aggregates, it waits for a flush that is long past. */
    mono_ms flush_at = mono_max(router_last_flush(custody->router, custody->listener), 1);
    struct receipt *receipt = LIST_LAST_ITEM(&custody->receipts, struct receipt, node);
    if (!receipt || !receipt->movable || (receipt->flush_at != flush_at && custody->count < RECEIPTS_MAX)) {
        size_t count = BUFFER_COUNT(&custody->outputs, struct output *);
        if (!(receipt = calloc(1, sizeof *receipt + count * sizeof *receipt->deposits)))
            out_of_memory();
        *receipt = (struct receipt){
            .ticket = ++custody->issued, .since = MONO_NEVER, .movable = true, .count = count};
        list_append(&custody->receipts, &receipt->node);
        custody->count++;
    }
    receipt->flush_at = flush_at;
    receipt->since = mono_min(receipt->since, custody->unticketed_since);
    custody->unticketed_since = MONO_NEVER;
    mark_those_flushed(custody, now);
    return receipt->ticket;
}

static bool is_honoured(const struct receipt *receipt)
{
    for (const struct deposit *each = receipt->deposits;
         !receipt->flush_at && each < receipt->deposits + receipt->count; each++)
        if (each->output && !output_has_secured(each->output, each->mark))
            return false;
    return !receipt->flush_at;
}

/* An output does not know whose records it pushes out, so any loss while these wait is taken for theirs. */
static bool is_lost(const struct receipt *receipt)
{
    for (const struct deposit *each = receipt->deposits; each < receipt->deposits + receipt->count; each++)
        if (each->output && output_has_lost_since(each->output, receipt->since))
            return true;
    return false;
}

uint64_t custody_cleared(struct custody *custody, struct instant now)
{
    mark_those_flushed(custody, now);
    LIST_EACH (receipt, &custody->receipts, struct receipt, node) {
        bool lost = is_lost(receipt);
        custody->forfeited |= lost && custody->forfeits < TRIES_MAX - 1;
        if (custody->forfeited || !is_honoured(receipt))
            break;
        custody->forfeits = lost ? custody->forfeits : 0;
        custody->cleared = receipt->ticket;
        receipt_free(custody, receipt);
    }
    return custody->cleared;
}

/* Tickets are cleared in order, so one for the former outputs holds up all later ones. */
void custody_follow(struct custody *custody, struct router *router, size_t listener, struct instant now)
{
    if (custody->router) {
        custody_ticket(custody, false, now);
        LIST_LAST_ITEM(&custody->receipts, struct receipt, node)->movable = false;
        custody_cleared(custody, now);
    }
    custody->router = router;
    custody->listener = listener;
    buffer_clear(&custody->outputs);
    if (router)
        router_list_outputs(router, listener, &custody->outputs);
    if (custody->outputs.failed)
        out_of_memory();
}

void custody_let_go(struct custody *custody, const struct output *output)
{
    LIST_EACH (receipt, &custody->receipts, struct receipt, node) {
        for (struct deposit *each = receipt->deposits; each < receipt->deposits + receipt->count; each++) {
            if (each->output != output)
                continue;
            custody->forfeited |= output_has_lost_since(output, receipt->since);
            each->output = NULL;
        }
    }
}

bool custody_has_room(const struct custody *custody)
{
    BUFFER_EACH (output, &custody->outputs, struct output *)
        if (!output_has_room(*output))
            return false;
    return true;
}
