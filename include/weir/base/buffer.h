/* A growing byte buffer. A failed allocation is remembered and makes later writes do nothing, so a
 * writer checks `failed` once, at the end. All zeros is an empty buffer. */
#pragma once

#include "weir/base/bytes.h"

struct buffer {
    uint8_t *data;
    size_t len;
    size_t capacity;
    bool failed;
};

bool buffer_grow(struct buffer *buffer, size_t extra);

/* Appends `count` bytes for the caller to fill, or returns NULL. Earlier pointers into the buffer
 * become invalid. */
static inline void *buffer_extend(struct buffer *buffer, size_t count)
{
    if ((buffer->failed || count >= buffer->capacity - buffer->len) && !buffer_grow(buffer, count))
        return NULL;
    buffer->len += count;
    return buffer->data + buffer->len - count;
}

static inline struct bytes buffer_bytes(const struct buffer *buffer)
{
    return (struct bytes){buffer->data, buffer->len};
}

/* For a buffer that is an array of one type. */
#define BUFFER_COUNT(buffer, type) ((buffer)->len / sizeof(type))
// NOLINTBEGIN(bugprone-macro-parentheses): the arguments are declarators
#define BUFFER_EACH(item, buffer, type)               \
    for (type *item = (type *)(void *)(buffer)->data; \
         item && (uint8_t *)item < (buffer)->data + (buffer)->len; item++)
// NOLINTEND(bugprone-macro-parentheses)

/* Empties the buffer and forgets a failure; keeps the memory. */
static inline void buffer_clear(struct buffer *buffer)
{
    buffer->len = 0;
    buffer->failed = false;
}

void buffer_put(struct buffer *buffer, const void *data, size_t count);
void buffer_put_uint(struct buffer *buffer, size_t width, uint64_t value);
void buffer_put_text(struct buffer *buffer, const char *text);
PRINTF_LIKE(2) void buffer_printf(struct buffer *buffer, const char *format, ...);

/* The content as a C string, valid until the next write; "" after a failure. */
const char *buffer_text(struct buffer *buffer);

/* Removes `count` bytes at `offset`. */
void buffer_cut(struct buffer *buffer, size_t offset, size_t count);

/* Leaves an empty buffer that can be used again. */
void buffer_free(struct buffer *buffer);
