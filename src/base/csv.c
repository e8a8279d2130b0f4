/* Splits CSV text into rows and cells. */
#include "weir/base/csv.h"

#include <stdio.h>

static bool ends_cell(const struct csv *csv)
{
    return !*csv->rest || *csv->rest == '\n' || *csv->rest == csv->separator || text_is_comment(csv->rest);
}

/* Reads one cell and stops at the character that ends it. Inside quotes, "" stands for one quote (RFC 4180
 * section 2). Returns false if a quote is never closed. */
static bool read_cell(struct csv *csv, struct label *cell)
{
    struct label found;
    size_t length = 0;
    while (!ends_cell(csv) && (*csv->rest == ' ' || *csv->rest == '\t'))
        csv->rest++;
    bool quoted = *csv->rest == '"';
    for (csv->rest += quoted; quoted ? *csv->rest : !ends_cell(csv); csv->rest++) {
        if (quoted && *csv->rest == '"') {
            quoted = csv->rest[1] == '"';
            if (!quoted)
                continue;
            csv->rest++;
        }
        csv->line += *csv->rest == '\n';
        if (length < sizeof found.text - 1)
            found.text[length++] = *csv->rest;
    }
    found.text[length] = 0;
    snprintf(cell->text, sizeof cell->text, "%s", text_trim(found.text));
    return !quoted;
}

bool csv_read(struct csv *csv, struct csv_row *row)
{
    struct label ignored;
    row->count = 0;
    for (size_t column = 0;; column++, csv->rest++) {
        if (!read_cell(csv, column < CSV_COLUMNS_MAX ? &row->cells[column] : &ignored))
            return false;
        if (column < CSV_COLUMNS_MAX && row->cells[column].text[0])
            row->count = column + 1;
        if (*csv->rest != csv->separator)
            break;
    }
    csv->rest = strchrnul(csv->rest, '\n');
    csv->rest += *csv->rest == '\n';
    csv->line++;
    return true;
}
