/* Takes the log's lines to stderr, so that a reader who stalls cannot stall the daemon. */
#pragma once

#include <stddef.h>
#include <stdint.h>

/* A line stays within what a pipe takes whole. Its only newline is its last byte. */
struct log_text {
    size_t length;
    char bytes[4096];
};

/* Words the line that stands in for those that found the queue full. It must not log. */
typedef void log_loss_fn(struct log_text *line, uint64_t lost);

/* From here on, lines wait in a queue, unless stderr is a file. An exit waits a moment for them. */
void log_queue_open(log_loss_fn *describe_loss);

/* Starts the thread that empties the queue: a step of its own, so that privileges can be dropped before. */
void log_queue_start_writer(void);

/* Without a queue, writes the line at once. Keeps errno. */
void log_queue_put(const struct log_text *line);
