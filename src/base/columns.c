/* Collects the cells of a table, measures its columns, and writes it with padding. */
#include "weir/base/columns.h"

#include "weir/base/network/peer.h"

#include <assert.h>
#include <stdarg.h>
#include <stdio.h>

/* A cell that is wider than this does not widen its column. It shifts only the rest of its own row. */
enum { WIDTH_MAX = 48 };

/* Counts characters, by leaving out the continuation bytes of UTF-8. */
static size_t width_of(const char *text)
{
    size_t width = 0;
    for (; *text; text++)
        width += (*text & 0xc0) != 0x80;
    return width;
}

void columns_start(struct columns *table, const char *headings)
{
    *table = (struct columns){.count = 1};
    for (const char *at = headings; *at; at++)
        table->count += *at == ',';
    assert(table->count <= COLUMNS_MAX);
    for (size_t i = 0; i < table->count; i++) {
        headings += table->numeric[i] = *headings == '#';
        int length = (int)strcspn(headings, ",");
        columns_cell(table, "%.*s", length, headings);
        headings += length + (headings[length] != 0);
    }
}

void columns_cell(struct columns *table, const char *format, ...)
{
    char text[1024], escaped[2 * sizeof text];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    buffer_put(&table->cells, escaped, text_escape(escaped, sizeof escaped, *text ? text : "-", false) + 1);
    size_t *width = &table->widths[table->written++ % table->count];
    *width = width_of(escaped) > WIDTH_MAX ? *width : size_max(*width, width_of(escaped));
}

void columns_end(struct columns *table, struct buffer *out)
{
    struct bytes cells = buffer_bytes(&table->cells);
    out->failed |= table->cells.failed;
    for (size_t i = 0; i < table->written && table->written > table->count && !out->failed; i++) {
        const char *cell = names_next(&cells);
        size_t column = i % table->count;
        bool last = column == table->count - 1, numeric = table->numeric[column];
        int padding = (int)(table->widths[column] - size_min(width_of(cell), table->widths[column]));
        buffer_printf(out, "%s%*s%s%*s%s", i ? "" : "\n", numeric ? padding : 0, "", cell,
                      numeric || last ? 0 : padding, "", last ? "\n" : "  ");
    }
    buffer_free(&table->cells);
}
