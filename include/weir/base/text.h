/* Reading and writing the small values that people type. */
#pragma once

#include "weir/base/buffer.h"
#include "weir/base/clock.h"
#include "weir/base/problem.h"

/* A short text by value, for use as a printf argument. */
struct label {
    char text[96];
};

/* Cut short if need be. */
static inline struct label label_of(const char *text)
{
    struct label label = {""};
    memcpy(label.text, text, strnlen(text, sizeof label.text - 1));
    return label;
}

/* The ending of a noun that is counted. */
static inline const char *plural(uint64_t count)
{
    return count == 1 ? "" : "s";
}

/* Decimal, or hexadecimal after 0x; the whole string and no sign. */
MUST_USE bool text_to_u64(const char *text, uint64_t *value);
MUST_USE bool text_to_duration(const char *text, mono_ms *value, struct problem *problem);
MUST_USE bool text_to_size(const char *text, uint64_t *value, struct problem *problem);

struct label duration_label(mono_ms duration);

/* Rounded for reading: "3h 5m", "1.5 GiB". */
struct label age_label(mono_ms age);
struct label size_label(uint64_t size);

/* The length of the white space that `text` starts with. The no-break and zero-width spaces of web pages
 * count too. */
size_t text_blank_length(const char *text);

/* Cuts such white space off both ends, in place. */
char *text_trim(char *text);

/* Whether it starts with a word processor's quotation mark. */
bool text_has_curly_quote(const char *text);

/* Whether the # that `text` starts with opens a comment, and not a spreadsheet's error such as #N/A. */
bool text_is_comment(const char *text);

/* The length of the well-formed UTF-8 character that `bytes` starts with, or 0. */
size_t utf8_length(struct bytes bytes);

/* Copies as much as fits, with a terminator, and returns its length. Control characters and ill-formed UTF-8
 * become \xHH or, for the inside of a JSON string, that format's escapes. */
size_t text_escape(char *to, size_t room, const char *text, bool json);

/* Finds the known word nearest to a mistyped one. Set `typed`, offer every candidate, then ask. */
struct suggestion {
    const char *typed;
    struct label best;
    size_t distance;
};

void suggestion_offer(struct suggestion *suggestion, const char *candidate);

/* "; did you mean 'x'?", or nothing if no candidate was near. */
struct label suggestion_label(const struct suggestion *suggestion);

/* Reads a whole file of at most `limit` bytes, or a pipe that ends within a few seconds. */
MUST_USE bool file_read(const char *path, size_t limit, struct buffer *content, struct problem *problem);

/* Wipes the memory, then frees it. */
void secret_free(struct buffer *buffer);

/* Reads text as editors save it: with or without a byte-order mark, as UTF-8 or UTF-16. The result is
 * UTF-8 with LF line ends and a terminator. Bytes of some other code page become TEXT_UNREADABLE: harmless
 * in a comment, and for the caller to refuse in a value. `path` is for the message. */
MUST_USE bool text_decode(const char *path, struct bytes raw, struct buffer *text, struct problem *problem);
#define TEXT_UNREADABLE "\xef\xbf\xbd"

/* Reads a file and decodes it. */
MUST_USE bool text_file_read(const char *path, size_t limit, struct buffer *text, struct problem *problem);

/* A limit on all files of one kind together, since a configuration can name any number of them. */
struct text_quota {
    const char *what; /* "dictionaries" */
    struct text_amount {
        size_t bytes, lines;
    } most;
};

/* The same, and adds the file to `used`. */
MUST_USE bool text_file_read_within(const char *path, const struct text_quota *quota,
                                    struct text_amount *used, struct buffer *text, struct problem *problem);

/* Appends `path`, from `folder` on if it is relative. */
void path_resolve(struct buffer *out, const char *folder, const char *path);
