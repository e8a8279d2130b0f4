/* Memory that is freed all at once: a configuration and what hangs from it. Running out of memory
 * here ends the program, so nothing that a peer can trigger may allocate from an arena. All zeros
 * is an empty arena. */
#pragma once

#include "weir/base/buffer.h"

struct arena {
    struct buffer blocks;
};

/* Zeroed. */
__attribute__((returns_nonnull)) void *arena_alloc(struct arena *arena, size_t count, size_t size);
__attribute__((returns_nonnull)) char *arena_text(struct arena *arena, const char *text, size_t len);

/* Takes NULL. */
static inline char *arena_copy(struct arena *arena, const char *text)
{
    return text ? arena_text(arena, text, strlen(text)) : NULL;
}

/* Takes over the buffer's memory, with a zero byte after the content, and leaves the buffer empty. */
__attribute__((returns_nonnull)) void *arena_adopt(struct arena *arena, struct buffer *buffer);

void arena_free(struct arena *arena);

/* For start-up code, which has nothing to fall back on. */
_Noreturn void out_of_memory(void);
