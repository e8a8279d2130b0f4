/* The lines in which weir accounts for every record when it stops, or a reload removes a part. */
#pragma once

#include "daemon/status/status.h"

void totals_describe_listener(const struct listener_counters *counters, struct buffer *out);

/* `kind` and `name` are as in "listener routers"; `kind` may be empty. */
void totals_log_listener(const char *kind, const char *name, const struct listener_counters *counters);
void totals_log_queue(const char *name, const char *own_collector, const struct queue_status *queue);
void totals_log(const struct status *status);
