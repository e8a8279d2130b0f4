/* Options records as state: a later one on the same subject replaces an earlier. */
#pragma once

#include "weir/wire/record/layout.h"

/* Hashes of what the record is about, and of all that it says but counters and the time of day. */
uint64_t options_subject(const struct layout *layout, struct bytes record, uint64_t seed);
uint64_t options_content_hash(const struct layout *layout, struct bytes record);
