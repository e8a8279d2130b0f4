/* For a listener whose source keeps what it has given: whether the outputs that its routes lead to have room,
 * and up to where they have made its records safe. */
#pragma once

#include "weir/route/router.h"

struct custody {
    struct router *router; /* NULL: it waits for nothing */
    size_t listener;
    struct buffer outputs; /* struct output * */
    struct list receipts;  /* oldest first */
    size_t count;
    uint64_t issued, cleared;
    mono_ms unticketed_since; /* MONO_NEVER if no message has come since the last ticket */
    bool forfeited;    /* an output may have lost some of the records, so no further ticket is cleared */
    unsigned forfeits; /* since one was last cleared without a loss */
};

void custody_init(struct custody *custody);
void custody_free(struct custody *custody);

/* Records go through this router from now on, or with NULL are no longer followed. The former one must have
 * been flushed, and still be there. */
void custody_follow(struct custody *custody, struct router *router, size_t listener, struct instant now);

/* Before a finished output is freed. */
void custody_let_go(struct custody *custody, const struct output *output);

/* Voids every ticket, for a source that goes back to what it has committed. */
void custody_restart(struct custody *custody);

static inline void custody_note_message(struct custody *custody, mono_ms now)
{
    custody->unticketed_since = mono_min(custody->unticketed_since, now);
}

bool custody_has_room(const struct custody *custody);

/* Stands for all records so far. It may be the last one again. If `urgent`, aggregates end their interval
 * now. */
uint64_t custody_ticket(struct custody *custody, bool urgent, struct instant now);

/* The highest ticket whose records, and all before them, are safe. */
uint64_t custody_cleared(struct custody *custody, struct instant now);
