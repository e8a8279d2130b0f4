/* Records as JSON lines on standard output, for `dump` and `try`. */
#pragma once

#include "weir/ingest/ingest.h"
#include "weir/wire/capture/capture.h"
#include "weir/wire/record/json.h"

struct printer {
    struct buffer line;
    int error; /* of the first write that failed */
};

void printer_print(struct printer *printer, const struct json_meta *about, const struct batch *batch);
void printer_flush(struct printer *printer);

/* Frees it. False, and logged, if the output failed; a reader that has seen enough, such as head, is no
 * failure. */
MUST_USE bool printer_finish(struct printer *printer);
