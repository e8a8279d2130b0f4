#include "fuzz.h"

#include "weir/base/files.h"

#include <errno.h>
#include <ftw.h>
#include <stdio.h>
#include <stdlib.h>

static const struct {
    const char *name;
    target_fn *run;
} targets[] = {{"messages", fuzz_messages}, {"lists", fuzz_lists},           {"framing", fuzz_framing},
               {"pipeline", fuzz_pipeline}, {"expression", fuzz_expression}, {"config", fuzz_config},
               {"state", fuzz_state},       {"proxy", fuzz_proxy},           {"capture", fuzz_capture},
               {"topic", fuzz_topic}};

static _Thread_local struct famine famine;
static char scratch[256];

void broken_promise(const char *what, const char *file, int line)
{
    fprintf(stderr, "%s:%d: expected %s\n", file, line, what);
    abort();
}

struct famine famine_set(struct famine next)
{
    struct famine former = famine;
    famine = next;
    return former;
}

static bool starves(void)
{
    if (!famine.count)
        return false;
    if (famine.after) {
        famine.after--;
        return false;
    }
    famine.count--;
    errno = ENOMEM;
    return true;
}

// NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp,bugprone-macro-parentheses): the
// linker's names
#define WRAP(name, parameters, ...)                            \
    void *__real_##name parameters, *__wrap_##name parameters; \
    void *__wrap_##name parameters                             \
    {                                                          \
        return starves() ? NULL : __real_##name(__VA_ARGS__);  \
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
