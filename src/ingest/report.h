/* Counts and logs what goes wrong with exporters. Every case is counted, but log lines have a rate limit. */
#pragma once

#include "weir/ingest/ingest.h"

/* Each kind of line has its own rate limit. The last two have one kind for each reason. */
enum log_kind {
    LOG_KIND_LOSS,
    LOG_KIND_HOLDING,
    LOG_KIND_BAD_TEMPLATE,
    LOG_KIND_TEMPLATE_LIMIT,
    LOG_KIND_WITHDRAWAL,
    LOG_KIND_REDEFINITION,
    LOG_KIND_REBOOT,
    LOG_KIND_EXPIRY,
    LOG_KIND_EVICTION,
    LOG_KIND_OTHER_PORT,
    LOG_KIND_DEFINITION,
    LOG_KIND_REPETITION,
    LOG_KIND_UNKNOWN_ELEMENTS,
    LOG_KIND_ORDER,
    LOG_KIND_CLOCK,
    LOG_KIND_REPLAY,
    LOG_KIND_REJECTED,
    LOG_KIND_UNDECODED = LOG_KIND_REJECTED + REJECT_COUNT,
    LOG_KIND_COUNT = LOG_KIND_UNDECODED + UNDECODED_COUNT,
};

/* Logs a line that starts with the listener, the exporter and the domain. The kind decides the log level. */
PRINTF_LIKE(3) void domain_log(struct in_domain *domain, enum log_kind kind, const char *format, ...);

/* Reports a rejected message, also to the watcher of rejections. `outcome` says in the log what weir did. */
void report_rejected(struct ingest *ingest, const struct peer *peer, enum reject reason, const char *outcome);

/* Reports one data set that is dropped without being decoded. */
void report_undecoded(struct in_domain *domain, uint16_t set_id, enum undecoded reason);

/* Reports what the sequence numbers show as lost, in the protocol's unit. It does nothing for 0. */
void report_loss(struct in_domain *domain, uint32_t lost);

/* Logs the template's elements that are not built in, if it has any (RFC 7011 9, RFC 7119 4.3). */
void report_unknown_elements(const struct in_template *in_template);

/* Reports a session that is about to be closed to make room for another. */
void report_eviction(struct session *session);
