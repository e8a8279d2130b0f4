#include "weir/base/log.h"

#include "weir/base/text.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

enum { LINE_MAX_BYTES = 2048, BURST = 5, PAUSE_MS = 10000 };

/* One write per line, so that threads do not interleave. */
static void write_line(const char *prefix, const char *text)
{
    char line[LINE_MAX_BYTES];
    size_t used = (size_t)snprintf(line, sizeof line, "%s", prefix);
    struct bytes rest = {(const uint8_t *)text, strlen(text)};
    while (rest.len && used < sizeof line - 8) {
        size_t length = utf8_length(rest);
        bool control = rest.data[0] < 0x20 || rest.data[0] == 0x7f ||
                       (length == 2 && rest.data[0] == 0xc2 && rest.data[1] < 0xa0);
        if (!length || control) {
            used += (size_t)snprintf(line + used, 5, "\\x%02x", rest.data[0]);
            length = 1;
        } else {
            memcpy(line + used, rest.data, length);
            used += length;
        }
        rest = bytes_skip(rest, length);
    }
    line[used++] = '\n';
    int saved = errno;
    while (write(STDERR_FILENO, line, used) < 0 && errno == EINTR)
        continue;
    errno = saved;
}

void log_line(enum log_level level, const char *format, ...)
{
    static const char *const names[] = {"info ", "warn ", "error"};
    char text[LINE_MAX_BYTES];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);

    char prefix[48];
    struct tm utc;
    time_t now = time(NULL);
    size_t used = strftime(prefix, sizeof prefix, "%Y-%m-%dT%H:%M:%SZ ", gmtime_r(&now, &utc));
    snprintf(prefix + used, sizeof prefix - used, "%s ", names[level]);
    write_line(prefix, text);
}

void log_plain(const char *format, ...)
{
    char text[LINE_MAX_BYTES];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    write_line("", text);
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
    char text[LINE_MAX_BYTES];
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
