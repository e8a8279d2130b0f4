/* An allocator for OpenSSL that passes each call on to malloc, and counts the bytes while a meter is set. */
#include "weir/transport/tls/tls_memory.h"

#include <malloc.h>
#include <openssl/crypto.h>
#include <stdlib.h>

static _Thread_local int64_t *meter;

/* Returns the bytes that a block takes up, including malloc's own header. Returns 0 while no meter is set. */
static int64_t cost_of(void *block)
{
    return meter && block ? (int64_t)(malloc_usable_size(block) + sizeof(size_t)) : 0;
}

static void add_to_meter(int64_t bytes)
{
    if (meter)
        *meter += bytes;
}

static void *metered_malloc(size_t size, const char *file, int line)
{
    (void)file, (void)line;
    void *block = malloc(size);
    add_to_meter(cost_of(block));
    return block;
}

static void metered_free(void *block, const char *file, int line)
{
    (void)file, (void)line;
    add_to_meter(-cost_of(block));
    free(block);
}

static void *metered_realloc(void *block, size_t size, const char *file, int line)
{
    if (!size) {
        metered_free(block, file, line);
        return NULL;
    }
    int64_t before = cost_of(block);
    void *moved = realloc(block, size);
    add_to_meter(moved ? cost_of(moved) - before : 0);
    return moved;
}

void tls_memory_init(void)
{
    CRYPTO_set_mem_functions(metered_malloc, metered_realloc, metered_free);
    /* A thread that hangs in a name look-up may outlive main, and must not find OpenSSL torn down. */
    OPENSSL_init_crypto(OPENSSL_INIT_NO_ATEXIT, NULL);
}

void tls_memory_meter(int64_t *balance)
{
    meter = balance;
}
