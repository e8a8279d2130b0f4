/* A queue between the log and stderr, so that a stalled reader of stderr cannot stall the daemon. */
#pragma once

#include <stddef.h>
#include <stdint.h>

/* One finished line, whose only newline is its last byte. It is short enough for a pipe to take it in one
 * atomic write. */
struct log_text {
    size_t length;
    char bytes[4096];
};

/* Builds the line that reports how many lines were lost because the queue was full. It runs with the queue
 * locked, so it must not log. */
typedef void log_loss_fn(struct log_text *line, uint64_t lost);

/* Sends all later lines through the queue, unless stderr is a regular file. When the process exits, it waits
 * a short time for the queued lines to be written. */
void log_queue_open(log_loss_fn *describe_loss);

/* Starts the thread that empties the queue. This is separate from log_queue_open so that the process can drop
 * its privileges before it has a second thread. */
void log_queue_start_writer(void);

/* Queues the line, or writes it at once if the queue is not in use. Any thread may call it, and errno is
 * preserved. */
void log_queue_put(const struct log_text *line);
