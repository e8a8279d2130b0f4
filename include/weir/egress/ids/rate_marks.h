/* A collector remembers the sampling rates that it was told, also while weir restarts. The rate marks say,
 * for each outgoing domain, what weir must know about that after a restart. All workers share them, and take
 * a lock only when a domain is new, or when its marks or statements change. */
#pragma once

#include "weir/base/buffer.h"
#include "weir/wire/context/rate_table.h"

enum rate_mark {
    RATE_MARK_OWN_RATE = 1 << 0,   /* weir has stated a rate for the whole domain by itself */
    RATE_MARK_IN_RECORDS = 1 << 1, /* the collector has a wrong statement, so each flow must state its rate */
};

/* Returns an empty set of marks. The program ends if it lacks the memory. */
struct rate_marks *rate_marks_new(void);

/* Accepts NULL. */
void rate_marks_free(struct rate_marks *marks);

/* Returns the marks of a domain, and appends its statements to `statements`, oldest first. `output` is a hash
 * of the output's name. */
unsigned rate_marks_get(struct rate_marks *marks, uint64_t output, uint32_t domain,
                        struct buffer *statements);

/* Replaces the marks of a domain, and keeps `statement` in place of the earlier one on its subject.
 * `statement` may be NULL. Beyond 131,072 domains or statements in all, the domains that changed longest ago
 * go. */
void rate_marks_set(struct rate_marks *marks, uint64_t output, uint32_t domain, unsigned value,
                    const struct rate_statement *statement);

/* Writes the marks as a state file. Returns false, and writes nothing, if they have not changed. */
bool rate_marks_save(struct rate_marks *marks, struct buffer *out);

/* Reads a state file. Returns false if it is damaged. */
MUST_USE bool rate_marks_restore(struct rate_marks *marks, struct bytes file);
