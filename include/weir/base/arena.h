/* An arena owns allocations that are all freed together, such as a configuration and everything that it
 * points to. An allocation that fails ends the program, so code that a peer can trigger must not allocate
 * from an arena. A zeroed struct is an empty arena. */
#pragma once

#include "weir/base/buffer.h"

struct arena {
    struct buffer blocks; /* an array of the pointers to free */
};

/* Returns zeroed memory for `count` items of `size` bytes. `count` may be 0. */
__attribute__((returns_nonnull)) void *arena_alloc(struct arena *arena, size_t count, size_t size);

/* Returns a NUL-terminated copy of at most `len` bytes of `text`. */
__attribute__((returns_nonnull)) char *arena_text(struct arena *arena, const char *text, size_t len);

/* Returns a copy of `text`, or NULL if `text` is NULL. */
static inline char *arena_copy(struct arena *arena, const char *text)
{
    return text ? arena_text(arena, text, strlen(text)) : NULL;
}

/* Moves the buffer's memory into the arena and returns it, with a zero byte after the content. The buffer is
 * left empty. If the buffer has failed, the program ends. */
__attribute__((returns_nonnull)) void *arena_adopt(struct arena *arena, struct buffer *buffer);

/* Frees all that was allocated from the arena, which can then be used again. */
void arena_free(struct arena *arena);

/* Prints a message and ends the program. It is for code that cannot continue without the memory, as at
 * start-up. */
_Noreturn void out_of_memory(void);
