/* Changes the fields of records into those that the collector of an output's profile reads correctly. */
#pragma once

#include "route/export/stamped_fields.h"
#include "weir/config/config.h"

/* Returns whether the output sends options records of this layout. A profile leaves out those that are only
 * about sampling, and those that its collector cannot read. */
bool profile_takes_options(const struct output_config *output, const struct layout *layout);

/* Adds, converts and removes fields. It comes after the stamps, and does nothing under `standard`. */
void profile_choose_fields(struct stamped_fields *fields, const struct output_config *output);
