/* The options records that each self-contained message of a domain repeats: the latest that has been composed
 * on each subject. The options cache is not enough for this, because a record enters it only once it is
 * acknowledged. */
#pragma once

#include "weir/base/buffer.h"
#include "weir/base/list.h"
#include "weir/egress/output.h"

/* A copy of the cache's records, plus those in flight to one collector. All zero is an empty one. */
struct repeated_options {
    struct buffer entries;
    const struct collector *collector;
    uint64_t epoch;         /* of the collector's session */
    struct list stale_node; /* linked while the entries may differ from the cache */
    bool overflowed;        /* entries were removed for lack of room */
};

struct repeated_option {
    struct out_template *out_template;
    struct bytes record;
};

/* Brings the domain's entries up to date for the collector, and returns them for repeated_options_next. They
 * are valid until any other function of this header is called. */
struct bytes repeated_options_of(struct out_domain *domain, const struct collector *collector);

/* Takes the next record off `rest`, and skips those of obsolete templates. Returns false at the end. */
bool repeated_options_next(const struct out_domain *domain, struct bytes *rest, struct repeated_option *item);

/* Call it for a record that has just been composed. If the entries grow beyond 64 KiB, the oldest go. */
void repeated_options_note(const struct out_template *out_template, struct bytes record);

/* Call it when a record of the template has entered or left the cache. */
void repeated_options_note_change(const struct out_template *out_template);

/* Frees the stale entries of domains with no such records in flight, so that the cache's limits hold for
 * these copies too. */
void repeated_options_tick(struct output *output);

/* Frees the entries, and leaves the struct empty. */
void repeated_options_free(struct repeated_options *repeated_options);
