/* Lays out a table in aligned columns for a terminal. Control characters in the cells are escaped, as in log
 * lines. */
#pragma once

#include "weir/base/buffer.h"

enum { COLUMNS_MAX = 16 };

struct columns {
    struct buffer cells;   /* NUL-terminated strings, row by row */
    size_t count, written; /* the number of columns, and of cells so far */
    size_t widths[COLUMNS_MAX];
    bool numeric[COLUMNS_MAX]; /* the column is aligned to the right */
};

/* Starts a table. `headings` holds at most COLUMNS_MAX headings, separated by commas. A # before a heading
 * aligns its column to the right. */
void columns_start(struct columns *table, const char *headings);

/* Adds the next cell; a new row starts after the last column. An empty cell is shown as a dash. */
PRINTF_LIKE(2) void columns_cell(struct columns *table, const char *format, ...);

/* Appends an empty line and the table to `out`, and frees the table's memory. A table that has only its
 * headings appends nothing. */
void columns_end(struct columns *table, struct buffer *out);
