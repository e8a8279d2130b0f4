/* Formats log lines as text or JSON, and limits the rate of lines that peers can cause. */
#include "weir/base/log.h"

#include "weir/base/text.h"

#include <inttypes.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

enum { TEXT_MAX = 2048 };

/* A log_limit allows BURST lines at once, and then one line for every PAUSE_MS. */
enum { BURST = 5, PAUSE_MS = 10000 };

const char *const log_level_names[] = {"debug", "info", "warn", "error", NULL};
const char *const log_format_names[] = {"text", "json", NULL};

/* The members are atomic because a reload changes them while other threads log. */
static struct {
    atomic_int least;
    atomic_bool json, journal;
} settings = {.least = LOG_LEVEL_INFO};

/* systemd puts the device and inode of the journal's stream in JOURNAL_STREAM. They must be compared with
 * stderr, because a process with a redirected stderr inherits the variable too. */
static bool stderr_is_journal(void)
{
    const char *stream = getenv("JOURNAL_STREAM");
    struct stat status;
    char own[48];
    if (!stream || fstat(STDERR_FILENO, &status) < 0)
        return false;
    snprintf(own, sizeof own, "%ju:%ju", (uintmax_t)status.st_dev, (uintmax_t)status.st_ino);
    return strcmp(stream, own) == 0;
}

void log_configure(enum log_level least, enum log_format format)
{
    settings.least = (int)least;
    settings.json = format == LOG_FORMAT_JSON;
    settings.journal = stderr_is_journal();
}

bool log_wants(enum log_level level)
{
    return (int)level >= settings.least;
}

/* Joins the prefix, the escaped text and the line's ending. Four bytes are kept free for that ending. */
static void format_line(struct log_text *line, const char *prefix, const char *text, bool json)
{
    size_t used = (size_t)snprintf(line->bytes, sizeof line->bytes, "%s", prefix);
    used += text_escape(line->bytes + used, sizeof line->bytes - used - 4, text, json);
    line->length = used + (size_t)snprintf(line->bytes + used, 4, json ? "\"}\n" : "\n");
}

/* Builds a line with the time and the level. The journal expects a syslog priority such as "<4>" in front. */
static void format_entry(struct log_text *line, enum log_level level, const char *text)
{
    static const char *const priorities[] = {"<7>", "<6>", "<4>", "<3>"};
    const char *priority = settings.journal ? priorities[level] : "";
    bool json = settings.json;
    char when[32], prefix[96];
    struct tm utc;
    strftime(when, sizeof when, "%Y-%m-%dT%H:%M:%SZ", gmtime_r(&(time_t){time(NULL)}, &utc));
    if (json)
        snprintf(prefix, sizeof prefix, "%s{\"time\":\"%s\",\"level\":\"%s\",\"message\":\"", priority, when,
                 log_level_names[level]);
    else
        snprintf(prefix, sizeof prefix, "%s %-5s ", when, log_level_names[level]);
    format_line(line, *priority && !json ? priority : prefix, text, json);
}

static void write_entry(enum log_level level, const char *text)
{
    struct log_text line;
    format_entry(&line, level, text);
    log_queue_put(&line);
}

void log_describe_loss(struct log_text *line, uint64_t lost)
{
    char text[96];
    snprintf(text, sizeof text, "the log lost %" PRIu64 " lines here, as standard error was not read", lost);
    format_entry(line, LOG_LEVEL_WARN, text);
}

void log_line(enum log_level level, const char *format, ...)
{
    if (!log_wants(level))
        return;
    char text[TEXT_MAX];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    write_entry(level, text);
}

void log_milestone(const char *text)
{
    write_entry(LOG_LEVEL_INFO, text);
}

void log_plain(const char *format, ...)
{
    char text[TEXT_MAX];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    struct log_text line;
    if (settings.json || settings.journal)
        format_entry(&line, LOG_LEVEL_ERROR, text);
    else
        format_line(&line, "", text, false);
    log_queue_put(&line);
}

bool log_allowed(struct log_limit *limit, mono_ms now)
{
    mono_ms booked = mono_max(limit->booked_until, now);
    if (booked - now > (mono_ms)(BURST - 1) * PAUSE_MS) {
        limit->suppressed++;
        return false;
    }
    limit->booked_until = booked + PAUSE_MS;
    return true;
}

void log_about(struct log_limit *limit, enum log_level level, const char *who, const char *format,
               va_list arguments)
{
    char text[TEXT_MAX];
    vsnprintf(text, sizeof text, format, arguments);
    if (limit->suppressed)
        log_line(level, "%s: %s (%" PRIu64 " more suppressed)", who, text, limit->suppressed);
    else
        log_line(level, "%s: %s", who, text);
    limit->suppressed = 0;
}

void log_limited(struct log_limit *limit, mono_ms now, enum log_level level, const char *who,
                 const char *format, ...)
{
    if (!log_allowed(limit, now))
        return;
    va_list arguments;
    va_start(arguments, format);
    log_about(limit, level, who, format, arguments);
    va_end(arguments);
}
