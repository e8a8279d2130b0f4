/* Writes a finished status snapshot as text. Each function appends to `out`, and sets out->failed if memory
 * runs out. */
#pragma once

#include "weir/base/buffer.h"

struct status;

/* Writes the JSON object of `weir status --json` and /api/status. `out` must be empty. */
void status_write_json(const struct status *status, struct buffer *out);

/* Writes the tables of `weir status`. */
void status_write_text(const struct status *status, struct buffer *out);

/* Writes the Prometheus metrics of /metrics. Those about the process are read at this call. */
void status_write_metrics(const struct status *status, struct buffer *out);
