/* A byte buffer that grows as needed. After a failed allocation, all later writes do nothing, so the writer
 * needs to check `failed` only once, at the end. A zeroed struct is an empty buffer. */
#pragma once

#include "weir/base/bytes.h"

struct buffer {
    uint8_t *data;
    size_t len;
    size_t capacity;
    bool failed;
};

/* Reallocates the buffer so that at least `extra` more bytes fit. Returns false, with `failed` set, if there
 * is no memory or the buffer has failed before. */
bool buffer_grow(struct buffer *buffer, size_t extra);

/* Appends `count` bytes for the caller to fill and returns their address, or NULL if the buffer has failed.
 * Earlier pointers into the buffer become invalid. */
static inline void *buffer_extend(struct buffer *buffer, size_t count)
{
    if ((buffer->failed || count >= buffer->capacity - buffer->len) && !buffer_grow(buffer, count))
        return NULL;
    buffer->len += count;
    return buffer->data + buffer->len - count;
}

/* Returns a view of the content, which is valid until the next write. */
static inline struct bytes buffer_bytes(const struct buffer *buffer)
{
    return (struct bytes){buffer->data, buffer->len};
}

/* These two macros count and visit the items of a buffer that is used as an array of `type`. */
#define BUFFER_COUNT(buffer, type) ((buffer)->len / sizeof(type))
// NOLINTBEGIN(bugprone-macro-parentheses): the arguments are declarators
#define BUFFER_EACH(item, buffer, type)               \
    for (type *item = (type *)(void *)(buffer)->data; \
         item && (uint8_t *)item < (buffer)->data + (buffer)->len; item++)
// NOLINTEND(bugprone-macro-parentheses)

/* Empties the buffer and resets `failed`. The memory is kept for the next use. */
static inline void buffer_clear(struct buffer *buffer)
{
    buffer->len = 0;
    buffer->failed = false;
}

/* Appends `count` bytes. `data` must not point into the buffer, whose memory may move. */
void buffer_put(struct buffer *buffer, const void *data, size_t count);

/* Appends the low `width` bytes of `value` in network byte order. */
void buffer_put_uint(struct buffer *buffer, size_t width, uint64_t value);

/* Appends `text` without its terminating NUL. */
void buffer_put_text(struct buffer *buffer, const char *text);

/* Appends formatted text without a terminating NUL. */
PRINTF_LIKE(2) void buffer_printf(struct buffer *buffer, const char *format, ...);

/* Returns the content as a C string, which is valid until the next write. A failed buffer gives "". */
const char *buffer_text(struct buffer *buffer);

/* Removes `count` bytes at `offset`, which must all lie inside the content, and closes the gap. */
void buffer_cut(struct buffer *buffer, size_t offset, size_t count);

/* Frees the memory and leaves an empty buffer that can be used again. */
void buffer_free(struct buffer *buffer);
