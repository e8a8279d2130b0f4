/* For a listener whose source keeps what it has given: whether the outputs that its routes lead to have room,
 * and up to where they have made its records safe. */
#pragma once

#include "weir/daemon/router.h"

struct custody {
    struct router *router; /* NULL: it waits for nothing */
    size_t listener;
    struct buffer outputs; /* struct output * */
    struct list receipts;  /* oldest first */
    size_t count;
    uint64_t issued, cleared;
    bool forfeited; /* some records were lost at a stop, so no further ticket is cleared */
};

void custody_init(struct custody *custody);
void custody_free(struct custody *custody);

/* Records go through this router from now on, or with NULL are no longer followed. The former one must have
 * been flushed, and still be there. */
void custody_follow(struct custody *custody, struct router *router, size_t listener, struct instant now);

/* Before a finished output is freed. What it has dropped counts as dealt with, unless weir is `stopping`:
 * then it is better read again. */
void custody_let_go(struct custody *custody, const struct output *output, bool stopping);

bool custody_has_room(const struct custody *custody);

/* Stands for all records so far. It may be the last one again. If `urgent`, aggregates end their interval
 * now. */
uint64_t custody_ticket(struct custody *custody, bool urgent, struct instant now);

/* The highest ticket whose records, and all before them, are safe. */
uint64_t custody_cleared(struct custody *custody, struct instant now);
