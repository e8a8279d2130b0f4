/* Prints records as JSON lines on standard output, for `weir dump` and `weir try`. */
#pragma once

#include "weir/wire/record/json.h"
#include "weir/wire/record/layout.h"

/* It starts as all zeros. */
struct printer {
    struct buffer line;
    int error; /* the errno of the first write that failed, or 0 */
};

/* Prints one line for each record. After a failed write it prints nothing more. */
void printer_print(struct printer *printer, const struct json_meta *about, const struct batch *batch);

/* Flushes standard output, and notes a failure in `error`. */
void printer_flush(struct printer *printer);

/* Flushes the output and frees the printer's buffer. If a write has failed, it logs that and returns false. A
 * reader that closes the pipe early, such as head, is not a failure. */
MUST_USE bool printer_finish(struct printer *printer);
