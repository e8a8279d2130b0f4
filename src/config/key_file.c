/* Reads the secret keys of `anonymize` and `domain_key_file`. A file holds 32 raw bytes, 32 typed characters
 * or 64 hex digits. No error message shows any part of a key. */
#include "config/loader.h"
#include "config/parsers.h"
#include "weir/base/text_file.h"
#include "weir/policy/field/literal.h"

#include <ctype.h>
#include <strings.h>

enum { FILE_MAX = 64 << 10 };

/* Returns whether the NUL-terminated `text` is a key as it stands. Text that looks like hex is not, because
 * half of a key in hex is 32 bytes long too. */
static bool is_raw_key(const char *text, size_t length)
{
    return length == ANONYMIZE_KEY_LEN && strspn(text, "0123456789abcdefABCDEFxX \t\r\n") < length;
}

/* Returns whether `text` is 32 printable characters, followed only by line ends that an editor has added. */
static bool is_typed_key(const char *text)
{
    size_t length = 0;
    while (text[length] >= ' ' && text[length] <= '~')
        length++;
    return is_raw_key(text, length) && text[0] != '#' && !text[length + strspn(text + length, "\n")];
}

/* Writes "0x" and the digits to `hex`. It leaves out comments, white space and colons, because tools such as
 * xxd wrap and group the digits. It modifies `rest`. */
static void collect_hex_digits(char *rest, struct buffer *hex)
{
    buffer_put_text(hex, "0x");
    while (rest) {
        char *line = strsep(&rest, "\n");
        line[strcspn(line, "#")] = 0;
        line = text_trim(line);
        if (hex->len == 2 && strncasecmp(line, "0x", 2) == 0)
            line += 2;
        for (; *line; line++)
            if (!isspace((unsigned char)*line) && *line != ':')
                buffer_put(hex, line, 1);
    }
}

static bool read_key(const char *path, uint8_t to[ANONYMIZE_KEY_LEN], struct problem *problem)
{
    struct buffer raw = {0}, text = {0}, hex = {0}, key = {0};
    bool ok = file_read(path, FILE_MAX, &raw, problem);
    if (ok && is_raw_key(buffer_text(&raw), raw.len)) {
        buffer_put(&key, raw.data, raw.len);
    } else if (ok && text_decode(path, buffer_bytes(&raw), &text, problem)) {
        if (is_typed_key(buffer_text(&text))) {
            buffer_put(&key, text.data, ANONYMIZE_KEY_LEN);
        } else if (buffer_grow(&hex, text.len + 2)) {
            collect_hex_digits((char *)text.data, &hex);
            key.len = literal_octets(buffer_text(&hex), &key) ? key.len : 0;
        }
    }
    if (ok && key.len == ANONYMIZE_KEY_LEN)
        memcpy(to, key.data, key.len);
    else if (ok && key.len)
        ok = FAIL(problem, "the key in %s is too %s: it has %zu hex digits, not 64; 'weir keygen' makes one",
                  path, key.len < ANONYMIZE_KEY_LEN ? "short" : "long", 2 * key.len);
    else if (ok)
        ok = FAIL(problem,
                  "the key in %s is too short or malformed: it must be 64 hex digits or 32 bytes; "
                  "'weir keygen' makes one",
                  path);
    struct buffer *secrets[] = {&raw, &text, &hex, &key};
    for (size_t i = 0; i < COUNT_OF(secrets); i++)
        secret_free(secrets[i]);
    return ok;
}

bool parse_key_file(struct loader *loader, const struct key *key, const struct node *value, void *to)
{
    struct path_setting file;
    return parse_path(loader, key, value, &file) &&
           (read_key(file.path, to, loader->problem) || schema_fail_at(loader, value->place));
}
