/* The log lines that say what became of every record. weir writes them when it stops, and when a reload
 * removes a listener or an output. */
#pragma once

#include "weir/daemon/status/listener_status.h"

struct queue_status;
struct status;

/* Appends a listener's counters to `out`, as one line without a newline. */
void totals_describe_listener(const struct listener_counters *counters, struct buffer *out);

/* Logs a listener's counters. In "listener routers", `kind` is the first word and `name` the second. `kind`
 * may be empty. */
void totals_log_listener(const char *kind, const char *name, const struct listener_counters *counters);

/* Logs one line for the queue of the output `name`, and one for each of its collectors. `own_collector` is
 * NULL unless the output is in mirror mode. */
void totals_log_queue(const char *name, const char *own_collector, const struct queue_status *queue);

/* Logs the totals of every listener, route and queue. */
void totals_log(const struct status *status);
