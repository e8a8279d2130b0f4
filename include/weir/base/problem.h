/* The explanation of a failure, in words for the operator. A function that takes a `struct problem` fills it
 * in when it fails, and its callers may add context in front. */
#pragma once

#include "weir/base/bytes.h"

struct problem {
    char text[1024];
    size_t offset; /* set by a parser of one string: the byte at which the mistake is */
    bool in_use;   /* set when a listener cannot be opened: another socket has its port */
};

/* Replaces the text and leaves the other members as they are. No argument may point into the text. */
PRINTF_LIKE(2) void problem_set(struct problem *problem, const char *format, ...);

/* Puts context, such as a file name, in front of the text. */
PRINTF_LIKE(2) void problem_prefix(struct problem *problem, const char *format, ...);

/* Sets the text and yields false, for use as `return FAIL(problem, "...")`. */
#define FAIL(problem, ...) (problem_set(problem, __VA_ARGS__), false)
