/* Log lines on stderr. Control characters and ill-formed UTF-8 are escaped, so a peer's text can
 * neither forge a line nor drive a terminal. */
#pragma once

#include "weir/base/bytes.h"
#include "weir/base/clock.h"
#include "weir/base/log_queue.h"

#include <stdarg.h>

enum log_level { LOG_LEVEL_DEBUG, LOG_LEVEL_INFO, LOG_LEVEL_WARN, LOG_LEVEL_ERROR };
enum log_format { LOG_FORMAT_TEXT, LOG_FORMAT_JSON };

/* Both end with NULL. */
extern const char *const log_level_names[], *const log_format_names[];

/* For the whole process. If stderr is the journal, lines then start with their priority, and text has no
 * time. */
void log_configure(enum log_level least, enum log_format format);
bool log_wants(enum log_level level);

PRINTF_LIKE(2) void log_line(enum log_level level, const char *format, ...);
#define log_info(...) log_line(LOG_LEVEL_INFO, __VA_ARGS__)
#define log_warn(...) log_line(LOG_LEVEL_WARN, __VA_ARGS__)
#define log_error(...) log_line(LOG_LEVEL_ERROR, __VA_ARGS__)

/* Information that scripts wait for, written at every level. */
void log_milestone(const char *text);

/* Without time and level: a command's answer to a mistake. As JSON or in the journal, it is an error. */
PRINTF_LIKE(1) void log_plain(const char *format, ...);

/* For log_queue_open. */
log_loss_fn log_describe_loss;

/* Lets a few lines through at once, then one every ten seconds. All zeros is ready for use. */
struct log_limit {
    mono_ms booked_until;
    uint64_t suppressed;
};

/* Whether a line may be written now. Ask first: then a flood costs no formatting. */
bool log_allowed(struct log_limit *limit, mono_ms now);

/* Writes "WHO: TEXT", and how many lines the limit held back since the last. */
__attribute__((format(printf, 4, 0))) void log_about(struct log_limit *limit, enum log_level level,
                                                     const char *who, const char *format, va_list arguments);

/* Both steps in one, for a caller that has `who` at hand. */
PRINTF_LIKE(5)
void log_limited(struct log_limit *limit, mono_ms now, enum log_level level, const char *who,
                 const char *format, ...);
