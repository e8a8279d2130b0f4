/* Writes records to standard output, and remembers the first failure. */
#include "cli/printer.h"

#include "weir/base/log.h"

#include <errno.h>
#include <stdio.h>

void printer_print(struct printer *printer, const struct json_meta *about, const struct batch *batch)
{
    struct buffer *line = &printer->line;
    for (size_t i = 0; i < batch->count && !printer->error; i++) {
        buffer_clear(line);
        json_put_batch_line(line, about, batch, i);
        if (line->failed || fwrite(line->data, 1, line->len, stdout) != line->len)
            printer->error = line->failed ? ENOMEM : errno;
    }
}

void printer_flush(struct printer *printer)
{
    if (fflush(stdout) != 0 && !printer->error)
        printer->error = errno;
}

bool printer_finish(struct printer *printer)
{
    printer_flush(printer);
    buffer_free(&printer->line);
    bool ok = !printer->error || printer->error == EPIPE;
    if (!ok)
        log_error("cannot write the records: %s", strerror(printer->error));
    return ok;
}
