/* Grows byte buffers and writes to them. */
#include "weir/base/buffer.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

/* The capacity always exceeds the length, which leaves room for the NUL that buffer_text and buffer_printf
 * write after the content. */
bool buffer_grow(struct buffer *buffer, size_t extra)
{
    if (buffer->failed)
        return false;
    size_t capacity = size_max(size_max(buffer->capacity * 2, 64), buffer->len + extra + 1);
    uint8_t *data = realloc(buffer->data, capacity);
    if (!data) {
        buffer->failed = true;
        return false;
    }
    buffer->data = data;
    buffer->capacity = capacity;
    return true;
}

void buffer_put(struct buffer *buffer, const void *data, size_t count)
{
    uint8_t *to = buffer_extend(buffer, count);
    if (to && count)
        memcpy(to, data, count);
}

void buffer_put_uint(struct buffer *buffer, size_t width, uint64_t value)
{
    uint8_t *to = buffer_extend(buffer, width);
    if (to)
        store_uint(to, width, value);
}

void buffer_put_text(struct buffer *buffer, const char *text)
{
    buffer_put(buffer, text, strlen(text));
}

void buffer_printf(struct buffer *buffer, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    int length = vsnprintf(NULL, 0, format, arguments);
    va_end(arguments);
    char *to = length > 0 ? buffer_extend(buffer, (size_t)length) : NULL;
    if (!to)
        return;
    va_start(arguments, format);
    vsnprintf(to, (size_t)length + 1, format, arguments);
    va_end(arguments);
}

const char *buffer_text(struct buffer *buffer)
{
    if (buffer->failed || !buffer->data)
        return "";
    buffer->data[buffer->len] = 0;
    return (const char *)buffer->data;
}

void buffer_cut(struct buffer *buffer, size_t offset, size_t count)
{
    if (!count)
        return;
    memmove(buffer->data + offset, buffer->data + offset + count, buffer->len - offset - count);
    buffer->len -= count;
}

void buffer_free(struct buffer *buffer)
{
    free(buffer->data);
    *buffer = (struct buffer){0};
}
