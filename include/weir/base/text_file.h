/* Reads the files that an operator provides, such as the configuration, lists and keys. Every read has a size
 * limit. The caller frees the buffer that it passed in, even after a failure. */
#pragma once

#include "weir/base/buffer.h"
#include "weir/base/problem.h"

/* Appends a whole file of at most `limit` bytes to `content`. The file may be a pipe, if that ends within a
 * few seconds. */
MUST_USE bool file_read(const char *path, size_t limit, struct buffer *content, struct problem *problem);

/* Frees a buffer that held a secret, after overwriting its memory with zeros. */
void secret_free(struct buffer *buffer);

/* The replacement character U+FFFD, in UTF-8. */
#define TEXT_UNREADABLE "\xef\xbf\xbd"

/* Decodes text as editors save it: in UTF-8 or UTF-16, with or without a byte-order mark. The result is
 * NUL-terminated UTF-8 with LF line ends. Bytes from any other code page become TEXT_UNREADABLE, which is
 * harmless in a comment; the caller should refuse it in a value. `path` is used only in error messages. */
MUST_USE bool text_decode(const char *path, struct bytes raw, struct buffer *text, struct problem *problem);

/* Reads a file with file_read and decodes it with text_decode. */
MUST_USE bool text_file_read(const char *path, size_t limit, struct buffer *text, struct problem *problem);

/* A limit on all files of one kind together, which is needed because a configuration can name any number of
 * them. */
struct text_quota {
    const char *what; /* the kind of file as error messages name it, such as "dictionaries" */
    struct text_amount {
        size_t bytes, lines;
    } most;
};

/* Works like text_file_read, but adds the file's bytes and lines to `used`, and fails if `used` then exceeds
 * the quota. */
MUST_USE bool text_file_read_within(const char *path, const struct text_quota *quota,
                                    struct text_amount *used, struct buffer *text, struct problem *problem);

/* Appends `path` to `out`. A relative path gets `folder` in front of it, unless `folder` is "". */
void path_resolve(struct buffer *out, const char *folder, const char *path);
