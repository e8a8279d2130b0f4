#include "weir/base/clock.h"

#include <time.h>

struct instant clock_now(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (struct instant){.mono = SECONDS(now.tv_sec) + now.tv_nsec / 1000000,
                            .wall = (uint32_t)time(NULL)};
}
