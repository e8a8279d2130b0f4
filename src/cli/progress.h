/* Shows on a terminal how far a long read of a capture has come, in one line that overwrites itself. */
#pragma once

#include "weir/wire/capture/capture.h"

struct progress {
    bool wanted; /* standard error is a terminal that can show the line */
    bool shown;  /* the line is on the screen */
    uint64_t messages;
    uint64_t round, rounds; /* the file is read `rounds` times; the caller advances `round` from 0 */
    mono_ms started_at, due_at;
};

/* Set `prints_records` if the command prints records. The line is then not shown if those go to a terminal
 * too. */
struct progress progress_start(bool prints_records, uint64_t rounds);

/* Counts one message, and redraws the line when that is due. */
void progress_step(struct progress *progress, const struct capture *capture);

/* Erases the line. */
void progress_end(struct progress *progress);
