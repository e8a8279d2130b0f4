/* The timer for domains and templates that are no longer used. They are released in calls that do not know
 * the time, so their timer starts at the next tick. */
#pragma once

#include "weir/base/clock.h"

/* Returns whether `duration` has passed since `*since`. If that is 0, it is set to `now` first. */
static inline bool has_lasted(mono_ms *since, mono_ms duration, mono_ms now)
{
    if (!*since)
        *since = now;
    return now - *since >= duration;
}
