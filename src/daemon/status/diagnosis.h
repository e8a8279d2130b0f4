/* Finds what is wrong in a status snapshot, and gives the words that the tables, the JSON and the metrics use
 * for its states. */
#pragma once

#include "daemon/status/status.h"

/* Fills status->diagnostics. status_finish calls this. */
void status_diagnose(struct status *status);

/* Returns whether the daemon is ready: it is not stopping, every listener is bound, and no output is dropping
 * records. Otherwise it sets `why_not`. */
bool status_is_ready(const struct status *status, struct problem *why_not);

/* Says why the queue is not delivering. The text is empty if it is. */
struct problem queue_explain(const struct queue_status *queue);

/* Says why the peer was refused. The text may include what the peer sent. */
struct problem refused_peer_explain(const struct refused_peer *refused);

/* Returns whether the entry of `exporters` with this index has sent nothing for its `silent_after`, or
 * nothing at all. */
bool named_exporter_is_silent(const struct status *status, size_t index);

/* Formats a clock skew as "8h 0m ahead" or "3s behind". It gives "right" for 0. */
struct label skew_label(int64_t skew_ms);

/* Returns the name of the protocol that the domain's exporter speaks, such as "netflow9". */
const char *domain_version_name(const struct domain_status *domain);

/* Returns "delivering", "queueing" or "dropping". */
const char *output_state_name(enum output_state state);

/* Returns the name of the collector's health, or "removed". */
const char *collector_state_name(const struct collector_status *collector);

/* Returns the configuration's key for an enum credential_file, or NULL for a file that cannot expire. */
const char *credential_file_name(size_t file);
