/* Implements an arena as a list of separate heap blocks. */
#include "weir/base/arena.h"

#include <stdio.h>
#include <stdlib.h>

void out_of_memory(void)
{
    fputs("weir: out of memory\n", stderr);
    _Exit(1);
}

/* Makes the arena the owner of a new block. A NULL block means that its allocation failed. */
static void *add_block(struct arena *arena, void *block)
{
    buffer_put(&arena->blocks, &block, sizeof block);
    if (!block || arena->blocks.failed)
        out_of_memory();
    return block;
}

void *arena_alloc(struct arena *arena, size_t count, size_t size)
{
    return add_block(arena, calloc(size_max(count, 1), size));
}

char *arena_text(struct arena *arena, const char *text, size_t len)
{
    return add_block(arena, strndup(text, len));
}

void *arena_adopt(struct arena *arena, struct buffer *buffer)
{
    buffer_put_uint(buffer, 1, 0);
    if (buffer->failed)
        out_of_memory();
    void *block = add_block(arena, buffer->data);
    *buffer = (struct buffer){0};
    return block;
}

void arena_free(struct arena *arena)
{
    void **blocks = (void **)arena->blocks.data;
    for (size_t i = 0; i < arena->blocks.len / sizeof *blocks; i++)
        free(blocks[i]);
    buffer_free(&arena->blocks);
}
