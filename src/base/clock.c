/* Reads the system's monotonic clock and wall clock. */
#include "weir/base/clock.h"

#include <time.h>

static int64_t read_milliseconds(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return SECONDS(now.tv_sec) + now.tv_nsec / 1000000;
}

struct instant clock_now(void)
{
    return (struct instant){read_milliseconds(CLOCK_MONOTONIC), read_milliseconds(CLOCK_REALTIME)};
}

int64_t clock_microseconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000000 + now.tv_nsec / 1000;
}
