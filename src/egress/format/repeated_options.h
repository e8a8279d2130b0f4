/* The options that each standalone message of a domain repeats: the latest on each subject, as of the records
 * that are composed next. The cache alone would not do, since it gets a record only once that is
 * acknowledged. */
#pragma once

#include "egress/state.h"

struct repeated_option {
    struct out_template *out_template;
    struct bytes record;
};

/* Brings it up to date for the collector. The result is for repeated_options_next, and valid until the next
 * call here.
 */
struct bytes repeated_options_of(struct out_domain *domain, const struct collector *collector);
bool repeated_options_next(const struct out_domain *domain, struct bytes *rest, struct repeated_option *item);

/* For a record that has just been composed. Beyond what half a message holds, the oldest go. */
void repeated_options_note(const struct out_template *out_template, struct bytes record);

/* For a record that has entered or left the cache. */
void repeated_options_note_change(const struct out_template *out_template);

/* Frees those that the cache has overtaken, so that the cache's limits hold for them too. */
void repeated_options_tick(struct output *output);
void repeated_options_free(struct repeated_options *repeated_options);
