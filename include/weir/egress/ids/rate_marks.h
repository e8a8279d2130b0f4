/* A collector remembers the sampling rates that it was told, also while weir restarts. The rate marks say,
 * for each outgoing domain, what weir must know about that after a restart. All workers share them, and take
 * a lock only when a domain is new or its marks change. */
#pragma once

#include "weir/base/buffer.h"

enum rate_mark {
    RATE_MARK_OWN_RATE = 1 << 0,   /* weir has stated a rate for the whole domain by itself */
    RATE_MARK_IN_RECORDS = 1 << 1, /* the collector has a wrong statement, so each flow must state its rate */
};

/* Returns an empty set of marks. The program ends if it lacks the memory. */
struct rate_marks *rate_marks_new(void);

/* Accepts NULL. */
void rate_marks_free(struct rate_marks *marks);

/* Returns the marks of a domain. `output` is a hash of the output's name. */
unsigned rate_marks_get(struct rate_marks *marks, uint64_t output, uint32_t domain);

/* Replaces the marks of a domain. Beyond 131,072 domains with marks, those that changed longest ago go. */
void rate_marks_set(struct rate_marks *marks, uint64_t output, uint32_t domain, unsigned value);

/* Writes the marks as a state file. Returns false, and writes nothing, if they have not changed. */
bool rate_marks_save(struct rate_marks *marks, struct buffer *out);

/* Reads a state file. Returns false if it is damaged. */
MUST_USE bool rate_marks_restore(struct rate_marks *marks, struct bytes file);
