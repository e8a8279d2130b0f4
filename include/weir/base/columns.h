/* A table for a terminal. Its cells are escaped like log lines. */
#pragma once

#include "weir/base/buffer.h"

enum { COLUMNS_MAX = 16 };

struct columns {
    struct buffer cells; /* each with its terminator */
    size_t count, written;
    size_t widths[COLUMNS_MAX];
    bool numeric[COLUMNS_MAX];
};

/* The headings are separated by commas; a # before one aligns its column to the right. */
void columns_start(struct columns *table, const char *headings);

/* An empty cell shows as a dash. */
PRINTF_LIKE(2) void columns_cell(struct columns *table, const char *format, ...);

/* Writes it after an empty line, unless it has no rows, and frees it. */
void columns_end(struct columns *table, struct buffer *out);
