/* The explanation of a failure, in words for the operator. */
#pragma once

#include "weir/base/bytes.h"

struct problem {
    char text[1024];
    size_t offset; /* for a parser of one string: where in it the mistake is */
    bool in_use;   /* for a listener: another socket has its port */
};

PRINTF_LIKE(2) void problem_set(struct problem *problem, const char *format, ...);

/* Puts context in front of the text. */
PRINTF_LIKE(2) void problem_prefix(struct problem *problem, const char *format, ...);

/* For `return FAIL(problem, "...")`. */
#define FAIL(problem, ...) (problem_set(problem, __VA_ARGS__), false)
