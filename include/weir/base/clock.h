/* Time. Only the layers that own sockets read the clock; the others are told. */
#pragma once

#include <stdint.h>

/* Milliseconds: a duration, or a point on the monotonic clock. */
typedef int64_t mono_ms;

/* Far enough to be never, and small enough that adding a duration cannot overflow. */
#define MONO_NEVER (INT64_MAX / 8)
#define SECONDS(count) ((mono_ms)(count)*1000)

struct instant {
    mono_ms mono;    /* for timeouts */
    int64_t wall_ms; /* since 1970 */
};

struct instant clock_now(void);

/* On the monotonic clock, for measuring short work. */
int64_t clock_microseconds(void);

static inline mono_ms mono_min(mono_ms a, mono_ms b)
{
    return a < b ? a : b;
}

static inline mono_ms mono_max(mono_ms a, mono_ms b)
{
    return a > b ? a : b;
}

/* The unit of libev's timers. */
static inline double mono_seconds(mono_ms duration)
{
    return (double)duration / 1000;
}
