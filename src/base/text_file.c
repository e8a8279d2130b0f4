/* Reads files and pipes within limits, and converts what editors save into plain UTF-8. */
#include "weir/base/text_file.h"

#include "weir/base/text.h"

#include <errno.h>
#include <fcntl.h>
#include <iconv.h>
#include <poll.h>
#include <sys/stat.h>
#include <unistd.h>

enum { PIPE_TIMEOUT_MS = 3000 };

static bool cannot_read(const char *path, int error, struct problem *problem)
{
    return FAIL(problem, "cannot read %s: %s", path, strerror(error));
}

/* Opens a regular file or a pipe, or returns -1. The kind of file is checked first, because merely opening a
 * device can have side effects. */
static int open_to_read(const char *path, struct problem *problem)
{
    struct stat status;
    if (stat(path, &status) == 0 && !S_ISREG(status.st_mode) && !S_ISFIFO(status.st_mode)) {
        problem_set(problem, "cannot read %s: it is a %s, not a file", path,
                    S_ISDIR(status.st_mode)    ? "folder"
                    : S_ISSOCK(status.st_mode) ? "socket"
                                               : "device");
        return -1;
    }
    int fd = open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
    if (fd < 0)
        cannot_read(path, errno, problem);
    return fd;
}

/* Returns false if neither data nor the end of the file came in time. */
static bool await_data(int fd, mono_ms timeout)
{
    mono_ms deadline = clock_now().mono + timeout;
    for (; timeout > 0; timeout = deadline - clock_now().mono)
        if (poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, (int)timeout) > 0)
            return true;
    return false;
}

/* Returns 0 or an errno value. For a regular file, the buffer grows once, to the file's size, so that no
 * reallocation leaves a copy of a secret in freed memory. */
static int read_all(int fd, size_t limit, struct buffer *content)
{
    struct stat status;
    if (fstat(fd, &status) < 0)
        return errno;
    if ((uint64_t)status.st_size > limit)
        return EFBIG;
    mono_ms deadline = clock_now().mono + PIPE_TIMEOUT_MS;
    for (size_t start = content->len; content->len - start <= limit;) {
        if (!S_ISREG(status.st_mode) && !await_data(fd, deadline - clock_now().mono))
            return ETIMEDOUT;
        if (content->capacity - content->len < 2 &&
            !buffer_grow(content, size_max((size_t)status.st_size + 1, 4096)))
            return ENOMEM;
        size_t room = size_min(content->capacity - content->len - 1, limit + 1 - (content->len - start));
        ssize_t got = read(fd, content->data + content->len, room);
        if (got <= 0)
            return got ? errno : 0;
        content->len += (size_t)got;
    }
    return EFBIG;
}

bool file_read(const char *path, size_t limit, struct buffer *content, struct problem *problem)
{
    int fd = open_to_read(path, problem);
    if (fd < 0)
        return false;
    int error = read_all(fd, limit, content);
    close(fd);
    if (error == EFBIG)
        return FAIL(problem, "%s is larger than %s", path, size_label(limit).text);
    if (error == ETIMEDOUT)
        return FAIL(problem, "cannot read %s: it is a pipe that did not end within %s", path,
                    duration_label(PIPE_TIMEOUT_MS).text);
    return !error || cannot_read(path, error, problem);
}

void secret_free(struct buffer *buffer)
{
    if (buffer->data)
        explicit_bzero(buffer->data, buffer->capacity);
    buffer_free(buffer);
}

/* Returns iconv's name for the encoding, or NULL if the text is not UTF-16. Without a byte-order mark, UTF-16
 * is recognised by the zero byte in its first character, which is taken to be ASCII. */
static const char *utf16_encoding(struct bytes raw)
{
    if (raw.len < 2)
        return NULL;
    if (load_u16(raw.data) == 0xfffe || (raw.data[0] && !raw.data[1]))
        return "UTF-16LE";
    if (load_u16(raw.data) == 0xfeff || (!raw.data[0] && raw.data[1]))
        return "UTF-16BE";
    return NULL;
}

static bool convert_to_utf8(struct bytes raw, const char *encoding, struct buffer *utf8)
{
    iconv_t converter = iconv_open("UTF-8", encoding);
    if ((intptr_t)converter == -1)
        return false;
    size_t out_left = raw.len / 2 * 3;
    char *in = (char *)raw.data, *out = buffer_extend(utf8, out_left);
    bool ok = out && iconv(converter, &in, &raw.len, &out, &out_left) != (size_t)-1;
    iconv_close(converter);
    utf8->len = ok ? utf8->len - out_left : 0;
    return ok;
}

/* Copies the text with LF line ends, and with TEXT_UNREADABLE for each ill-formed byte. It drops every
 * byte-order mark, since joined files have them in the middle too, and the final Ctrl-Z that the Windows
 * `copy` command adds. */
static void normalize_text(struct bytes rest, struct buffer *text)
{
    rest.len -= rest.len && rest.data[rest.len - 1] == 0x1a;
    if (!buffer_grow(text, rest.len + 1))
        return;
    while (rest.len) {
        size_t length = 0;
        while (length < rest.len && rest.data[length] < 0x80 && rest.data[length] != '\r')
            length++;
        length = length ? length : utf8_length(rest);
        if (!length) {
            buffer_put_text(text, TEXT_UNREADABLE);
        } else if (rest.data[0] == '\r') {
            if (rest.len == 1 || rest.data[1] != '\n')
                buffer_put_text(text, "\n");
        } else if (length != 3 || memcmp(rest.data, "\xef\xbb\xbf", 3) != 0) {
            buffer_put(text, rest.data, length);
        }
        rest = bytes_skip(rest, size_max(length, 1));
    }
}

static size_t count_line_ends(struct bytes text)
{
    size_t count = 0;
    for (size_t i = 0; i < text.len; i++)
        count += text.data[i] == '\n';
    return count;
}

bool text_decode(const char *path, struct bytes raw, struct buffer *text, struct problem *problem)
{
    struct buffer utf8 = {0};
    const char *encoding = utf16_encoding(raw);
    bool ok = !encoding || convert_to_utf8(raw, encoding, &utf8) ||
              FAIL(problem, "%s is not a text file in UTF-8 or UTF-16", path);
    if (encoding)
        raw = buffer_bytes(&utf8);
    const uint8_t *zero = ok && raw.len ? memchr(raw.data, 0, raw.len) : NULL;
    if (zero)
        ok = FAIL(problem, "%s is not a text file in UTF-8 or UTF-16: line %zu has a zero byte", path,
                  1 + count_line_ends((struct bytes){raw.data, (size_t)(zero - raw.data)}));
    if (ok)
        normalize_text(raw, text);
    secret_free(&utf8);
    if (text->failed || (ok && !text->data))
        return cannot_read(path, ENOMEM, problem);
    buffer_text(text);
    return ok;
}

bool text_file_read(const char *path, size_t limit, struct buffer *text, struct problem *problem)
{
    struct buffer raw = {0};
    bool ok = file_read(path, limit, &raw, problem) && text_decode(path, buffer_bytes(&raw), text, problem);
    buffer_free(&raw);
    return ok;
}

bool text_file_read_within(const char *path, const struct text_quota *quota, struct text_amount *used,
                           struct buffer *text, struct problem *problem)
{
    struct buffer raw = {0};
    bool ok = file_read(path, quota->most.bytes, &raw, problem);
    if (ok && (used->bytes += raw.len) > quota->most.bytes)
        ok = FAIL(problem, "with %s, the %s are larger than %s", path, quota->what,
                  size_label(quota->most.bytes).text);
    ok = ok && text_decode(path, buffer_bytes(&raw), text, problem);
    buffer_free(&raw);
    if (!ok)
        return false;
    used->lines += count_line_ends(buffer_bytes(text)) + (text->len && text->data[text->len - 1] != '\n');
    return used->lines <= quota->most.lines ||
           FAIL(problem, "with %s, the %s have more than %zu lines", path, quota->what, quota->most.lines);
}

void path_resolve(struct buffer *out, const char *folder, const char *path)
{
    if (path[0] != '/' && folder[0])
        buffer_printf(out, "%s/", folder);
    buffer_put_text(out, path);
}
