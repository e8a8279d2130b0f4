/* Replaces the C library's gettimeofday. The return address shows which library is calling. */
#include "transport/tls/library_clock.h"

#include "weir/base/bytes.h"
#include "weir/base/clock.h"

#include <link.h>
#include <pthread.h>
#include <sys/time.h>
#include <time.h>

enum { MICROSECONDS = 1000000, SEGMENTS_MAX = 8 };

/* Written once, under pthread_once, and only read after that. */
static struct {
    struct {
        uintptr_t start, size;
    } code[SEGMENTS_MAX]; /* the executable segments of libssl and libusrsctp */
    size_t count;
    int64_t offset; /* the wall clock minus the monotonic clock at the start, in microseconds */
} steady;

static int64_t wall_microseconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return (int64_t)now.tv_sec * MICROSECONDS + now.tv_nsec / 1000;
}

static int note_library(struct dl_phdr_info *library, size_t size, void *unused)
{
    (void)size, (void)unused;
    if (!strstr(library->dlpi_name, "/libssl.so") && !strstr(library->dlpi_name, "/libusrsctp.so"))
        return 0;
    for (size_t i = 0; i < library->dlpi_phnum && steady.count < SEGMENTS_MAX; i++) {
        if (library->dlpi_phdr[i].p_type != PT_LOAD || !(library->dlpi_phdr[i].p_flags & PF_X))
            continue;
        steady.code[steady.count].start = library->dlpi_addr + library->dlpi_phdr[i].p_vaddr;
        steady.code[steady.count++].size = library->dlpi_phdr[i].p_memsz;
    }
    return 0;
}

static void find_libraries(void)
{
    steady.offset = wall_microseconds() - clock_microseconds();
    dl_iterate_phdr(note_library, NULL);
}

void library_clock_start(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, find_libraries);
}

static bool needs_steady_clock(uintptr_t caller)
{
    library_clock_start();
    for (size_t i = 0; i < steady.count; i++)
        if (caller - steady.code[i].start < steady.code[i].size)
            return true;
    return false;
}

// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name): the C library's names are reserved
__attribute__((used, visibility("default"))) int gettimeofday(struct timeval *restrict now,
                                                              void *restrict zone)
{
    int64_t at = needs_steady_clock((uintptr_t)__builtin_return_address(0))
                     ? clock_microseconds() + steady.offset
                     : wall_microseconds();
    *now = (struct timeval){(time_t)(at / MICROSECONDS), (suseconds_t)(at % MICROSECONDS)};
    if (zone)
        memset(zone, 0, sizeof(struct timezone));
    return 0;
}
