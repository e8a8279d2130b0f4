/* Lets a test write messages and records as hex digits. */
#pragma once

#include "rig.h"

#include "weir/base/arena.h"

/* Returns the bytes that `text` spells, which stay valid until the program ends. Spaces are ignored. Round
 * brackets write a 16-bit length before their content that counts four more bytes, as the header of a set
 * does: "0100(aabb)" is "0100 0006 aabb". They can be nested. */
static inline struct bytes hex(const char *text)
{
    static const char digits[] = "0123456789abcdef";
    static struct arena arena;
    struct buffer out = {0};
    size_t open[4] = {0}, depth = 0;
    for (; *text; text++) {
        if (*text == '(') {
            assert_true(depth < COUNT_OF(open));
            open[depth++] = out.len;
            buffer_put_uint(&out, 2, 0);
        } else if (*text == ')') {
            assert_true(depth > 0);
            size_t start = open[--depth];
            store_u16(out.data + start, out.len - start + 2);
        } else if (*text != ' ') {
            const char *high = strchr(digits, *text++), *low = strchr(digits, *text);
            assert_true(high && low && *low);
            buffer_put_uint(&out, 1, (uint64_t)((high - digits) * 16 + (low - digits)));
        }
    }
    assert_int_equal(depth, 0);
    size_t length = out.len;
    return (struct bytes){arena_adopt(&arena, &out), length};
}

/* Checks that `actual` has exactly the bytes that `expected` spells. */
#define assert_hex(actual, expected)                            \
    do {                                                        \
        struct bytes got_ = (actual), wanted_ = hex(expected);  \
        assert_int_equal(got_.len, wanted_.len);                \
        assert_memory_equal(got_.data, wanted_.data, got_.len); \
    } while (0)
