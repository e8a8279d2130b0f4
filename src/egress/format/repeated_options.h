/* The options that each standalone message of a domain repeats: the latest on each subject, as of the records
 * that are composed next. The cache alone would not do, since it gets a record only once that is
 * acknowledged. */
#pragma once

#include "egress/state.h"

struct recap_item {
    struct out_template *format;
    struct bytes record;
};

/* Brings it up to date for the collector. The result is for recap_next, and valid until the next call here.
 */
struct bytes recap_of(struct out_domain *domain, const struct collector *collector);
bool recap_next(const struct out_domain *domain, struct bytes *rest, struct recap_item *item);

/* For a record that has just been composed. Beyond what half a message holds, the oldest go. */
void recap_note(const struct out_template *format, struct bytes record);

/* For a record that has entered or left the cache. */
void recap_note_change(const struct out_template *format);

/* Frees those that the cache has overtaken, so that the cache's limits hold for them too. */
void recaps_tick(struct output *output);
void recap_free(struct recap *recap);
