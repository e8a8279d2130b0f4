/* Draws the progress line on standard error. */
#include "cli/progress.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum { FIRST_AFTER_MS = 1000, EVERY_MS = 200 };

struct progress progress_start(bool prints_records, uint64_t rounds)
{
    mono_ms now = clock_now().mono;
    bool wanted = isatty(STDERR_FILENO) && !(prints_records && isatty(STDOUT_FILENO)) &&
                  !text_equal(getenv("TERM"), "dumb");
    return (struct progress){wanted, .rounds = rounds, now, now + FIRST_AFTER_MS};
}

/* The cursor is left at the start of the line, so that a log line overwrites the progress line. */
void progress_step(struct progress *progress, const struct capture *capture)
{
    progress->messages++;
    mono_ms now = progress->wanted ? clock_now().mono : 0;
    if (now < progress->due_at)
        return;
    progress->due_at = now + EVERY_MS;
    progress->shown = true;
    double read = capture_share_read(capture),
           done = ((double)progress->round + read) / (double)progress->rounds;
    if (read > 0)
        fprintf(
            stderr, "%.0f%%, %" PRIu64 " messages, %s left\033[K\r", done * 100, progress->messages,
            age_label((mono_ms)((double)(now - progress->started_at) * fmin((1 - done) / done, 1e6))).text);
    else
        fprintf(stderr, "%" PRIu64 " messages\033[K\r", progress->messages);
}

void progress_end(struct progress *progress)
{
    if (progress->shown)
        fputs("\033[K", stderr);
    progress->shown = false;
}
