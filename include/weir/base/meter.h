/* Measures how fast a counter rises, averaged over about the last ten seconds. A zeroed struct is ready for
 * use. */
#pragma once

#include "weir/base/clock.h"

struct meter {
    uint64_t count;          /* the counter's value at `read_at` */
    mono_ms read_at, window; /* the time of the last reading, and the time that the average covers */
    double rate;             /* per second */
};

/* Updates `rate` from the counter's current value. The first call only records the starting point. */
static inline void meter_read(struct meter *meter, uint64_t count, mono_ms now)
{
    mono_ms elapsed = meter->read_at ? now - meter->read_at : 0;
    if (elapsed > 0) {
        meter->window = mono_max(mono_min(meter->window + elapsed, SECONDS(10)), elapsed);
        meter->rate += ((double)(count - meter->count) - meter->rate * mono_seconds(elapsed)) /
                       mono_seconds(meter->window);
    }
    if (elapsed > 0 || !meter->read_at)
        *meter = (struct meter){count, now, meter->window, meter->rate};
}
