/* Writes log lines to stderr, from any thread. Control characters and ill-formed UTF-8 are escaped, so that
 * text from a peer can neither forge a line nor control a terminal. */
#pragma once

#include "weir/base/bytes.h"
#include "weir/base/clock.h"
#include "weir/base/log_queue.h"

#include <stdarg.h>

enum log_level { LOG_LEVEL_DEBUG, LOG_LEVEL_INFO, LOG_LEVEL_WARN, LOG_LEVEL_ERROR };
enum log_format { LOG_FORMAT_TEXT, LOG_FORMAT_JSON };

/* The names of the enum values above, in the same order. Both arrays end with NULL. */
extern const char *const log_level_names[], *const log_format_names[];

/* Sets the lowest level that is written, and the format, for the whole process. If stderr is the systemd
 * journal, lines from then on start with their priority, and text lines leave out the time. */
void log_configure(enum log_level least, enum log_format format);

/* Returns whether lines of this level are written, so that a caller can avoid preparing one. */
bool log_wants(enum log_level level);

/* Writes one line, if its level is wanted. The text needs no newline, and very long text is cut short. */
PRINTF_LIKE(2) void log_line(enum log_level level, const char *format, ...);
#define log_info(...) log_line(LOG_LEVEL_INFO, __VA_ARGS__)
#define log_warn(...) log_line(LOG_LEVEL_WARN, __VA_ARGS__)
#define log_error(...) log_line(LOG_LEVEL_ERROR, __VA_ARGS__)

/* Writes an info line whatever the log level is. It is for lines that scripts wait for. */
void log_milestone(const char *text);

/* Writes a command's error message without time and level. In JSON and in the journal, it is written as an
 * ordinary line of level error. */
PRINTF_LIKE(1) void log_plain(const char *format, ...);

/* Builds the warning about lost lines in the current log format. Pass it to log_queue_open. */
log_loss_fn log_describe_loss;

/* A rate limit that allows a few lines at once, and then one every ten seconds. A zeroed struct is ready for
 * use. It has no lock, so each belongs to one thread. */
struct log_limit {
    mono_ms booked_until; /* each allowed line moves this ten seconds further into the future */
    uint64_t suppressed;  /* lines refused since the last one that was written */
};

/* Returns whether a line may be written at `now`, and counts it as suppressed if not. Call this before
 * formatting anything, so that a flood of events costs little. */
bool log_allowed(struct log_limit *limit, mono_ms now);

/* Writes "WHO: TEXT" after log_allowed has agreed, and adds how many lines were suppressed before it. */
__attribute__((format(printf, 4, 0))) void log_about(struct log_limit *limit, enum log_level level,
                                                     const char *who, const char *format, va_list arguments);

/* Calls log_allowed and then log_about. It suits a caller that has `who` ready without formatting. */
PRINTF_LIKE(5)
void log_limited(struct log_limit *limit, mono_ms now, enum log_level level, const char *who,
                 const char *format, ...);
