#include "daemon/common/shared_state.h"

#include "weir/base/files.h"

#include <stdlib.h>
#include <unistd.h>

enum { FILE_MAX = 64 << 20 };

/* A registry and its file. */
struct book {
    struct registry *registry;
    struct state_path path;
    size_t references;
};

struct holding {
    struct shared_output shared;
    struct list node;
    atomic_size_t references;
    struct arena arena;
    const char *name, *collector;
    struct prefix prefix;
    struct book *sources; /* a mirror's queues have the same */
};

struct shared_state {
    const struct state_dir *state;
    struct book *domains;
    struct list holdings;
};

static struct book *book_open(const struct shared_state *shared_state, struct registry *registry,
                              const char *part, const char *name)
{
    struct book *book = calloc(1, sizeof *book);
    if (!book)
        out_of_memory();
    book->registry = registry;
    if (!shared_state->state)
        return book;
    struct buffer file = {0};
    struct problem problem;
    book->path = state_dir_path(shared_state->state, part, name);
    if (name)
        folder_make(state_dir_path(shared_state->state, part, NULL).text, 0700);
    if (access(book->path.text, F_OK) == 0 && !(file_read(book->path.text, FILE_MAX, &file, &problem) &&
                                                registry_restore(registry, buffer_bytes(&file))))
        log_warn("%s is damaged; exporters whose hashes collide may change places at the collectors",
                 book->path.text);
    buffer_free(&file);
    return book;
}

static void book_free(struct book *book)
{
    registry_free(book->registry);
    free(book);
}

static void book_save(const struct book *book, struct state_writer *writer)
{
    struct buffer file = {0};
    if (book && *book->path.text && registry_save(book->registry, &file))
        state_write(writer, book->path.text, &file, true);
    buffer_free(&file);
}

struct shared_state *shared_state_new(const struct state_dir *state)
{
    struct shared_state *shared_state = calloc(1, sizeof *shared_state);
    if (!shared_state)
        out_of_memory();
    shared_state->state = state;
    shared_state->domains = book_open(shared_state, registry_new(UINT32_MAX, false), "domains", NULL);
    list_init(&shared_state->holdings);
    return shared_state;
}

static void holding_free(struct holding *holding)
{
    if (holding->sources && --holding->sources->references == 0)
        book_free(holding->sources);
    template_ids_free(holding->shared.template_ids);
    list_remove(&holding->node);
    arena_free(&holding->arena);
    free(holding);
}

void shared_state_free(struct shared_state *shared_state)
{
    if (!shared_state)
        return;
    LIST_EACH (holding, &shared_state->holdings, struct holding, node)
        holding_free(holding);
    book_free(shared_state->domains);
    free(shared_state);
}

struct registry *shared_state_domains(const struct shared_state *shared_state)
{
    return shared_state->domains->registry;
}

/* All of a prefix but its first and last address, within its last 32 bits. */
static uint32_t source_numbers_in(struct prefix prefix)
{
    return (uint32_t)((1ULL << size_min(prefix.host_bits, 32)) - 2);
}

struct shared_output *shared_output_acquire(struct shared_state *shared_state,
                                            const struct output_config *output)
{
    const char *name = output->named.name, *collector = output_own_collector(output);
    struct prefix prefix = output->source.prefix.host_bits ? output->source.prefix : (struct prefix){0};
    struct book *sources = NULL;
    LIST_EACH (each, &shared_state->holdings, struct holding, node) {
        if (strcmp(each->name, name) != 0 || memcmp(&each->prefix, &prefix, sizeof prefix) != 0)
            continue;
        sources = each->sources;
        if (text_equal(each->collector, collector)) {
            each->references++;
            return &each->shared;
        }
    }
    if (!sources && prefix.host_bits)
        sources = book_open(shared_state, registry_new(source_numbers_in(prefix), true), "sources", name);
    if (sources)
        sources->references++;
    struct holding *holding = malloc(sizeof *holding);
    if (!holding)
        out_of_memory();
    *holding = (struct holding){.shared = {template_ids_new(), .sources = sources ? sources->registry : NULL},
                                .references = 1,
                                .prefix = prefix,
                                .sources = sources};
    holding->name = arena_copy(&holding->arena, name);
    holding->collector = arena_copy(&holding->arena, collector);
    list_append(&shared_state->holdings, &holding->node);
    return &holding->shared;
}

void shared_output_release(struct shared_output *shared)
{
    CONTAINER_OF(shared, struct holding, shared)->references--;
}

void shared_state_save(struct shared_state *shared_state, struct state_writer *writer)
{
    book_save(shared_state->domains, writer);
    LIST_EACH (holding, &shared_state->holdings, struct holding, node) {
        bool unused = !holding->references;
        book_save(holding->sources, writer);
        if (unused)
            holding_free(holding);
    }
}
