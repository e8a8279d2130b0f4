/* Counts what an exporter's sequence numbers show as lost. It only counts: weir never drops a record because
 * of its sequence number. */
#pragma once

#include "weir/base/clock.h"

#include <stdbool.h>

/* How an exporter numbers its messages. A standard number leaves out the message's own records. softflowd's
 * number includes the message's own flows. */
enum sequence_style { STYLE_UNSEEN, STYLE_STANDARD, STYLE_OWN_FLOWS };

/* A sequence that is all zeros accepts any number as its first. */
struct sequence {
    bool known; /* `expected` can be trusted */
    enum sequence_style style;
    uint32_t last;     /* the number of the newest message */
    uint32_t expected; /* the number of the message after it */
    bool behind;       /* the last message observed had a lower number than expected */

    /* A step back is a duplicate, a late message or a restart. The next message tells which. */
    bool stepped_back, stepped_to_zero;
    uint32_t before_restart; /* what was expected before the latest restart */
    uint32_t after_step;     /* what comes next if the step back was a restart */

    /* A gap stays open for a moment, because the missing messages may only be late. */
    uint32_t gap_start, gap_end, gap_missing;
    mono_ms gap_closes;
};

/* What one message does to a sequence. */
struct sequence_step {
    uint32_t number; /* from its header */
    uint32_t count;  /* what the message adds: its records, or 1 if the protocol counts packets */
    uint32_t flows;  /* IPFIX: how many of the records are flows */
    bool counted;    /* false if some records could not be decoded, so that `count` is too low */
};

/* Takes note of one message. Returns the loss of an earlier gap, if that has now become certain. */
uint32_t sequence_observe(struct sequence *sequence, struct sequence_step step, mono_ms now);

/* Closes the open gap if its time is over, and returns its loss. MONO_NEVER closes it in any case. */
uint32_t sequence_settle(struct sequence *sequence, mono_ms now);
