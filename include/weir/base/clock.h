/* Time and its units. Only the layers that own sockets read the clock. The other layers get the time as an
 * argument, so that tests can choose it. */
#pragma once

#include <stdint.h>

/* A duration, or a point on the monotonic clock, in milliseconds. */
typedef int64_t mono_ms;

/* A deadline that never comes. It is small enough that adding a duration to it cannot overflow. */
#define MONO_NEVER (INT64_MAX / 8)

/* Converts seconds to milliseconds. */
#define SECONDS(count) ((mono_ms)(count)*1000)

/* One moment, as both clocks show it. */
struct instant {
    mono_ms mono;    /* for timeouts */
    int64_t wall_ms; /* milliseconds since 1970, for times that are sent or shown */
};

struct instant clock_now(void);

/* Reads the monotonic clock in microseconds, for measuring short pieces of work. */
int64_t clock_microseconds(void);

static inline mono_ms mono_min(mono_ms a, mono_ms b)
{
    return a < b ? a : b;
}

static inline mono_ms mono_max(mono_ms a, mono_ms b)
{
    return a > b ? a : b;
}

/* Converts a duration to seconds, which is the unit of libev's timers. */
static inline double mono_seconds(mono_ms duration)
{
    return (double)duration / 1000;
}
