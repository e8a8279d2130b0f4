/* Rewrites the fields that state the sampling rate, so that they agree with what the steps did. */
#pragma once

#include "policy/plan_builder.h"

/* Returns whether the element states the sampling rate, alone or together with another element. */
bool element_is_part_of_rate(element_id element);

/* Makes every field that states the sampling rate state the changed rate. `layout` is that of the incoming
 * records. Unless it is a fixed rate, `change` must outlive the plan. */
void rate_fields_change(struct plan_builder *builder, const struct layout *layout,
                        const struct rate_change *change);
