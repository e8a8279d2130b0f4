/* Reads the rows of a table as spreadsheets save it (RFC 4180, with any separator), and with # comments. */
#pragma once

#include "weir/base/text.h"

enum { CSV_COLUMNS_MAX = 64 };

struct csv {
    const char *rest;
    size_t line; /* where `rest` starts */
    char separator;
};

/* Cells are trimmed, and cut to the size of a label. Those beyond the last column are left out. */
struct csv_row {
    struct label cells[CSV_COLUMNS_MAX];
    size_t count; /* up to the last that is not empty */
};

/* False if a quote is never closed. */
MUST_USE bool csv_read(struct csv *csv, struct csv_row *row);
