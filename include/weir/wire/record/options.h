/* Tells when one options record replaces another. Options records describe state, so a later record on the
 * same subject, such as one sampler or interface, replaces the earlier one. */
#pragma once

#include "weir/wire/record/layout.h"

/* Returns a hash of the fields that say what the record is about. */
uint64_t options_subject(const struct layout *layout, struct bytes record, uint64_t seed);

/* Returns a hash of what the record says. It leaves out counters and times, which differ in every record, but
 * it includes the boot time. */
uint64_t options_content_hash(const struct layout *layout, struct bytes record);
