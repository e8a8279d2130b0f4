#include "weir/base/text.h"

#include <errno.h>
#include <iconv.h>
#include <stdio.h>

bool file_read(const char *path, size_t limit, struct buffer *content, struct problem *problem)
{
    FILE *file = fopen(path, "rbe");
    if (!file)
        return FAIL(problem, "cannot read %s: %s", path, strerror(errno));
    uint8_t block[16384];
    for (size_t got;
         content->len <= limit && !content->failed && (got = fread(block, 1, sizeof block, file));)
        buffer_put(content, block, got);
    int error = ferror(file) ? errno : content->failed ? ENOMEM : 0;
    fclose(file);
    if (error)
        return FAIL(problem, "cannot read %s: %s", path, strerror(error));
    if (content->len > limit)
        return FAIL(problem, "%s is larger than %zu MiB", path, limit >> 20);
    return true;
}

/* Without a byte-order mark, UTF-16 shows by the zero half of its first, ASCII, character. */
static const char *utf16_flavour(struct bytes raw)
{
    if (raw.len < 2)
        return NULL;
    if (load_u16(raw.data) == 0xfffe || (raw.data[0] && !raw.data[1]))
        return "UTF-16LE";
    if (load_u16(raw.data) == 0xfeff || (!raw.data[0] && raw.data[1]))
        return "UTF-16BE";
    return NULL;
}

static bool recode(struct buffer *raw, const char *flavour)
{
    iconv_t converter = iconv_open("UTF-8", flavour);
    if ((intptr_t)converter == -1)
        return false;
    struct buffer utf8 = {0};
    size_t in_left = raw->len, out_left = raw->len * 2;
    char *in = (char *)raw->data, *out = buffer_extend(&utf8, out_left);
    bool ok = out && iconv(converter, &in, &in_left, &out, &out_left) != (size_t)-1;
    iconv_close(converter);
    utf8.len = ok ? utf8.len - out_left : 0;
    buffer_free(raw);
    *raw = utf8;
    return ok;
}

static void tidy(struct bytes rest, struct buffer *text)
{
    if (rest.len >= 3 && memcmp(rest.data, "\xef\xbb\xbf", 3) == 0)
        rest = bytes_skip(rest, 3);
    while (rest.len) {
        size_t length = utf8_length(rest);
        if (!length)
            buffer_put_text(text, TEXT_UNREADABLE);
        else if (rest.data[0] != '\r')
            buffer_put(text, rest.data, length);
        else if (rest.len == 1 || rest.data[1] != '\n')
            buffer_put_text(text, "\n");
        rest = bytes_skip(rest, size_max(length, 1));
    }
}

bool text_file_read(const char *path, size_t limit, struct buffer *text, struct problem *problem)
{
    struct buffer raw = {0};
    bool ok = file_read(path, limit, &raw, problem);
    const char *flavour = ok ? utf16_flavour(buffer_bytes(&raw)) : NULL;
    if (ok && ((flavour && !recode(&raw, flavour)) || (raw.len && memchr(raw.data, 0, raw.len))))
        ok = FAIL(problem, "%s is not a text file in UTF-8 or UTF-16", path);
    if (ok)
        tidy(buffer_bytes(&raw), text);
    buffer_free(&raw);
    if (text->failed)
        return FAIL(problem, "cannot read %s: %s", path, strerror(ENOMEM));
    return ok;
}

void path_resolve(struct buffer *out, const char *folder, const char *path)
{
    if (path[0] != '/' && folder[0])
        buffer_printf(out, "%s/", folder);
    buffer_put_text(out, path);
}
