/* Reads rows of CSV text as spreadsheets save it (RFC 4180). The separator can be any character, and # starts
 * a comment. */
#pragma once

#include "weir/base/text.h"

enum { CSV_COLUMNS_MAX = 64 };

/* The reader's position. Copy the struct to look ahead. */
struct csv {
    const char *rest; /* the text that has not been read yet */
    size_t line;      /* the number of the line on which `rest` starts */
    char separator;
};

/* Each cell is cut to the size of a label and has no white space at its ends. Cells after the first
 * CSV_COLUMNS_MAX are left out. */
struct csv_row {
    struct label cells[CSV_COLUMNS_MAX];
    size_t count; /* empty cells at the end of the row are not counted */
};

/* Reads the next row. Returns false if a quote is never closed. */
MUST_USE bool csv_read(struct csv *csv, struct csv_row *row);
