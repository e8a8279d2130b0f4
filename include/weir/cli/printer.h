/* Records as JSON lines on standard output, for `dump` and `try`. */
#pragma once

#include "weir/ingest/ingest.h"
#include "weir/wire/capture.h"

struct printer {
    struct buffer line;
    int error; /* of the first write that failed */
};

struct printed {
    const struct ip_address *exporter; /* may be NULL, as may the three names */
    const char *exporter_name, *route, *output;
    uint32_t domain;
    uint16_t template_id;
    struct layout_source lists;
    struct vocabulary vocabulary;
};

void printer_print(struct printer *printer, const struct printed *about, const struct batch *batch);
void printer_flush(struct printer *printer);

/* Frees it. False, and logged, if the output failed; a reader that has seen enough, such as head, is no
 * failure. */
MUST_USE bool printer_finish(struct printer *printer);

/* In a file, every template lasts and data waits for it to the end. */
struct ingest_settings file_ingest_settings(const char *path, const struct capture *capture);
