/* Views of bytes, loads and stores in network byte order, and the cursor that checks bounds while wire data
 * is read. */
#pragma once

#include <endian.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define MUST_USE __attribute__((warn_unused_result))

/* Lets the compiler check a printf format, which is parameter number `format_index`, counted from 1. */
#define PRINTF_LIKE(format_index) __attribute__((format(printf, format_index, (format_index) + 1)))

/* A read-only view of memory that something else owns. */
struct bytes {
    const uint8_t *data;
    size_t len;
};

static inline size_t size_min(size_t a, size_t b)
{
    return a < b ? a : b;
}

static inline size_t size_max(size_t a, size_t b)
{
    return a > b ? a : b;
}

/* Adds each member of `from` to the same member of `to`. Both are structs of `size` bytes that hold only
 * uint64_t counters. */
static inline void counters_add(void *to, const void *from, size_t size)
{
    for (size_t i = 0; i < size / sizeof(uint64_t); i++)
        ((uint64_t *)to)[i] += ((const uint64_t *)from)[i];
}

/* Compares two strings, either of which may be NULL. NULL equals only NULL. */
static inline bool text_equal(const char *a, const char *b)
{
    return a && b ? strcmp(a, b) == 0 : a == b;
}

/* Returns a view of `text` without its terminating NUL. */
static inline struct bytes bytes_of_text(const char *text)
{
    return (struct bytes){(const uint8_t *)text, strlen(text)};
}

/* Returns the view without its first `count` bytes. The caller must know that it has that many. */
static inline struct bytes bytes_skip(struct bytes bytes, size_t count)
{
    return (struct bytes){bytes.data + count, bytes.len - count};
}

static inline bool bytes_equal(struct bytes a, struct bytes b)
{
    return a.len == b.len && (!a.len || memcmp(a.data, b.data, a.len) == 0);
}

/* Returns true if every byte is zero, which includes an empty view. */
static inline bool bytes_all_zero(struct bytes bytes)
{
    for (size_t i = 0; i < bytes.len; i++)
        if (bytes.data[i])
            return false;
    return true;
}

/* The loads read an integer in network byte order. The address need not be aligned. */
static inline uint16_t load_u16(const uint8_t *from)
{
    uint16_t value;
    memcpy(&value, from, sizeof value);
    return be16toh(value);
}

static inline uint32_t load_u32(const uint8_t *from)
{
    uint32_t value;
    memcpy(&value, from, sizeof value);
    return be32toh(value);
}

static inline uint64_t load_u64(const uint8_t *from)
{
    uint64_t value;
    memcpy(&value, from, sizeof value);
    return be64toh(value);
}

/* Reads an unsigned integer of any width. An empty view gives 0. If there are more than 8 bytes, only the
 * last 8 count. */
static inline uint64_t load_uint(struct bytes from)
{
    switch (from.len) {
    case 1:
        return from.data[0];
    case 2:
        return load_u16(from.data);
    case 4:
        return load_u32(from.data);
    case 8:
        return load_u64(from.data);
    default:
        break;
    }
    uint64_t value = 0;
    for (size_t i = 0; i < from.len; i++)
        value = value << 8 | from.data[i];
    return value;
}

/* The stores write the low bits of `value` in network byte order. The address need not be aligned. */
static inline void store_u16(uint8_t *to, uint64_t value)
{
    uint16_t big = htobe16((uint16_t)value);
    memcpy(to, &big, sizeof big);
}

static inline void store_u32(uint8_t *to, uint64_t value)
{
    uint32_t big = htobe32((uint32_t)value);
    memcpy(to, &big, sizeof big);
}

static inline void store_u64(uint8_t *to, uint64_t value)
{
    uint64_t big = htobe64(value);
    memcpy(to, &big, sizeof big);
}

static inline void store_uint(uint8_t *to, size_t width, uint64_t value)
{
    for (; width; value >>= 8)
        to[--width] = (uint8_t)value;
}

/* A cursor reads bytes from front to back. A read past the end sets `failed` and empties the cursor, so every
 * later read gives 0 or no bytes, and loops over the cursor end. It is therefore enough to check `failed`
 * once, before the values are used. */
struct cursor {
    struct bytes rest;
    bool failed;
};

static inline struct cursor cursor_over(struct bytes bytes)
{
    return (struct cursor){.rest = bytes};
}

/* Returns a view of the next `count` bytes and moves past them. If fewer are left, the cursor fails and the
 * view is empty. */
static inline struct bytes cursor_take(struct cursor *cursor, size_t count)
{
    if (count > cursor->rest.len) {
        cursor->failed = true;
        cursor->rest.len = 0;
        return cursor->rest;
    }
    struct bytes taken = {cursor->rest.data, count};
    cursor->rest = bytes_skip(cursor->rest, count);
    return taken;
}

/* These functions read the next integer in network byte order. They return 0 if the cursor fails. */
static inline uint8_t cursor_u8(struct cursor *cursor)
{
    return (uint8_t)load_uint(cursor_take(cursor, 1));
}

static inline uint16_t cursor_u16(struct cursor *cursor)
{
    return (uint16_t)load_uint(cursor_take(cursor, 2));
}

static inline uint32_t cursor_u32(struct cursor *cursor)
{
    return (uint32_t)load_uint(cursor_take(cursor, 4));
}

static inline uint64_t cursor_u64(struct cursor *cursor)
{
    return load_uint(cursor_take(cursor, 8));
}
