/* One line on a terminal that says how far a long read of a capture has come. */
#pragma once

#include "weir/wire/capture/capture.h"

struct progress {
    bool wanted, shown;
    uint64_t messages;
    uint64_t round, rounds; /* of reading the file */
    mono_ms started_at, due_at;
};

/* With `prints_records`, it stays away when they go to the terminal too. */
struct progress progress_start(bool prints_records, uint64_t rounds);

/* After each message. */
void progress_step(struct progress *progress, const struct capture *capture);
void progress_end(struct progress *progress);
