#include "weir/cli/printer.h"

#include "weir/wire/json.h"

#include <errno.h>
#include <stdio.h>

static void put_text(struct buffer *line, const char *key, const char *text)
{
    if (!text)
        return;
    buffer_printf(line, "\"%s\":", key);
    json_put_string(line, (struct bytes){(const uint8_t *)text, strlen(text)});
    buffer_put_text(line, ",");
}

void printer_print(struct printer *printer, const struct printed *about, const struct batch *batch)
{
    struct buffer *line = &printer->line;
    for (size_t i = 0; i < batch->count && !printer->error; i++) {
        buffer_clear(line);
        buffer_put_text(line, "{");
        put_text(line, "_route", about->route);
        put_text(line, "_output", about->output);
        if (about->exporter && about->exporter->len)
            put_text(line, "_exporter", ip_label(about->exporter).text);
        put_text(line, "_exporter_name", about->exporter_name);
        buffer_printf(line, "\"_domain\":%u,\"_template\":%u,\"_kind\":\"%s\"", about->domain,
                      about->template_id, kind_name(layout_kind(batch->layout)));
        json_put_fields(line, batch->layout, batch_record(batch, i), about->lists, about->vocabulary);
        buffer_put_text(line, "}\n");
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

struct ingest_settings file_ingest_settings(const char *path, const struct capture *capture)
{
    return (struct ingest_settings){.name = path,
                                    .reliable = capture_is_one_session(capture),
                                    .template_lifetime = MONO_NEVER,
                                    .hold = MONO_NEVER,
                                    .sessions = SIZE_MAX,
                                    .sessions_per_source = SIZE_MAX,
                                    .templates = SIZE_MAX};
}
