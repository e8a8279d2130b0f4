/* The operations that IPFIX and NetFlow v9 share, as both send templates and records in sets. They decide
 * what goes into which message, and the format's struct set_ops writes the bytes. Each function fills the
 * member of struct format_ops with the same name. */
#pragma once

#include "egress/format/writer.h"

/* Returns `size`, plus the templates that options records may bring into self-contained messages. */
size_t sets_estimate_size(const struct out_template *out_template, size_t size, size_t count);

/* Sends the domain's templates and cached options. Self-contained messages get only the options that they
 * would not repeat anyway. */
void sets_refresh(struct writer *writer);

/* Fills messages with the run's records, and refreshes the templates when enough messages have gone out. */
void sets_put_run(struct writer *writer, struct run *run);

/* Sends the record in a set of its own. Returns false if it cannot be sent. */
bool sets_put_options(struct writer *writer, struct out_template *out_template, struct bytes record);

/* Does nothing for self-contained messages, since each of those brings its own templates. */
void sets_put_new_templates(struct writer *writer);

/* Sends the template in the open message or a new one, unless it cannot be sent at all. */
void sets_put_template(struct writer *writer, const struct out_template *out_template);
