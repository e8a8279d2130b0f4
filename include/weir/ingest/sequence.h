/* Counts what an exporter's sequence numbers show as lost. It only counts: no jump ever costs a record. */
#pragma once

#include "weir/base/clock.h"

#include <stdbool.h>

/* Whether a message's number leaves out its own records, as it should, or includes its flows, as
 * softflowd's does. */
enum sequence_style { STYLE_UNSEEN, STYLE_STANDARD, STYLE_OWN_FLOWS };

/* All zeros expects nothing yet. */
struct sequence {
    bool known;
    enum sequence_style style;
    uint32_t last;     /* of the newest message */
    uint32_t expected; /* of the one after it */
    bool behind;       /* the last message observed had a lower number than expected */
    bool stepped_back, stepped_to_zero;
    uint32_t before_restart; /* what was expected then */
    uint32_t after_step;     /* what comes next if that step back was a restart */

    /* A gap stays open for a moment, in case it is only reordering. */
    uint32_t gap_start, gap_end, gap_missing;
    mono_ms gap_closes;
};

struct sequence_step {
    uint32_t number;
    uint32_t count; /* what the message adds: records, or 1 for a v9 packet */
    uint32_t flows; /* IPFIX: how many of the records are flows */
    bool counted;   /* false if some records could not be decoded, so that the count is too low */
};

/* Both return the loss that has become certain. */
uint32_t sequence_observe(struct sequence *sequence, struct sequence_step step, mono_ms now);
uint32_t sequence_settle(struct sequence *sequence, mono_ms now);
