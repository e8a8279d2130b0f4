/* The entry point of the fuzzer. It chooses the target, makes allocations fail on request, and provides
 * temporary files. */
#include "fuzz.h"

#include "weir/base/files.h"

#include <errno.h>
#include <ftw.h>
#include <stdio.h>
#include <stdlib.h>

static const struct {
    const char *name;
    target_fn *run;
} targets[] = {
    {.name = "messages", .run = fuzz_messages},     {.name = "lists", .run = fuzz_lists},
    {.name = "framing", .run = fuzz_framing},       {.name = "pipeline", .run = fuzz_pipeline},
    {.name = "expression", .run = fuzz_expression}, {.name = "config", .run = fuzz_config},
    {.name = "state", .run = fuzz_state},           {.name = "proxy", .run = fuzz_proxy},
    {.name = "capture", .run = fuzz_capture},       {.name = "topic", .run = fuzz_topic},
};

static _Thread_local struct alloc_failures failures;
static char scratch[256];

void expectation_failed(const char *what, const char *file, int line)
{
    fprintf(stderr, "%s:%d: expected %s\n", file, line, what);
    abort();
}

struct alloc_failures alloc_failures_set(struct alloc_failures next)
{
    struct alloc_failures former = failures;
    failures = next;
    return former;
}

static bool allocation_must_fail(void)
{
    if (!failures.count)
        return false;
    if (failures.after) {
        failures.after--;
        return false;
    }
    failures.count--;
    errno = ENOMEM;
    return true;
}

/* The linker's option --wrap sends each call of malloc to __wrap_malloc, and calls the original
 * __real_malloc. That option decides these reserved names. */
// NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp,bugprone-macro-parentheses)
#define WRAP(name, parameters, ...)                                        \
    void *__real_##name parameters, *__wrap_##name parameters;             \
    void *__wrap_##name parameters                                         \
    {                                                                      \
        return allocation_must_fail() ? NULL : __real_##name(__VA_ARGS__); \
    }
WRAP(malloc, (size_t size), size)
WRAP(calloc, (size_t count, size_t size), count, size)
WRAP(realloc, (void *old, size_t size), old, size)
WRAP(reallocarray, (void *old, size_t count, size_t size), old, count, size)

uint8_t *exact_copy(struct bytes bytes)
{
    uint8_t *copy = __real_malloc(bytes.len);
    return bytes.len ? memcpy(copy, bytes.data, bytes.len) : copy;
}
// NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp,bugprone-macro-parentheses)

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    (void)status, (void)type, (void)walk;
    return remove(path);
}

static void remove_scratch(void)
{
    nftw(scratch, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
}

struct scratch_path scratch_path(const char *name)
{
    struct scratch_path path;
    if (!*scratch) {
        snprintf(scratch, sizeof scratch, "%s/weir-fuzz-XXXXXX",
                 getenv("TMPDIR") ? getenv("TMPDIR") : "/tmp");
        EXPECT(mkdtemp(scratch) && atexit(remove_scratch) == 0);
    }
    snprintf(path.text, sizeof path.text, "%s/%s", scratch, name);
    return path;
}

struct scratch_path scratch_file(const char *name, struct bytes content)
{
    struct scratch_path path = scratch_path(name);
    EXPECT(file_replace(path.text, content, false) == 0);
    return path;
}

struct bytes take_text(struct cursor *input)
{
    struct bytes text =
        cursor_take(input, input->rest.len ? strnlen((const char *)input->rest.data, input->rest.len) : 0);
    cursor_u8(input);
    return text;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static target_fn *run;
    for (size_t i = 0; !run && i < COUNT_OF(targets); i++)
        run = text_equal(getenv("WEIR_FUZZ_TARGET"), targets[i].name) ? targets[i].run : NULL;
    EXPECT(run);
    log_configure(getenv("WEIR_FUZZ_LOG") ? LOG_LEVEL_DEBUG : LOG_LEVEL_ERROR, LOG_FORMAT_TEXT);
    run((struct bytes){data, size});
    return 0;
}
