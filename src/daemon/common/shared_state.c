#include "weir/daemon/common/shared_state.h"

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
    struct share share;
    struct list node;
    atomic_size_t references;
    struct arena arena;
    const char *name, *collector;
    struct prefix prefix;
    struct book *sources; /* a mirror's queues have the same */
};

struct commons {
    const struct state_dir *state;
    struct book *domains;
    struct list holdings;
};

static struct book *book_open(const struct commons *commons, struct registry *registry, const char *part,
                              const char *name)
{
    struct book *book = calloc(1, sizeof *book);
    if (!book)
        out_of_memory();
    book->registry = registry;
    if (!commons->state)
        return book;
    struct buffer file = {0};
    struct problem problem;
    book->path = state_dir_path(commons->state, part, name);
    if (name)
        folder_make(state_dir_path(commons->state, part, NULL).text, 0700);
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

struct commons *commons_new(const struct state_dir *state)
{
    struct commons *commons = calloc(1, sizeof *commons);
    if (!commons)
        out_of_memory();
    commons->state = state;
    commons->domains = book_open(commons, registry_new(UINT32_MAX, false), "domains", NULL);
    list_init(&commons->holdings);
    return commons;
}

static void holding_free(struct holding *holding)
{
    if (holding->sources && --holding->sources->references == 0)
        book_free(holding->sources);
    template_ids_free(holding->share.template_ids);
    list_remove(&holding->node);
    arena_free(&holding->arena);
    free(holding);
}

void commons_free(struct commons *commons)
{
    if (!commons)
        return;
    LIST_EACH (holding, &commons->holdings, struct holding, node)
        holding_free(holding);
    book_free(commons->domains);
    free(commons);
}

struct registry *commons_domains(const struct commons *commons)
{
    return commons->domains->registry;
}

/* All of a prefix but its first and last address, within its last 32 bits. */
static uint32_t places_in(struct prefix prefix)
{
    return (uint32_t)((1ULL << size_min(prefix.host_bits, 32)) - 2);
}

struct share *commons_acquire(struct commons *commons, const struct output_config *output)
{
    const char *name = output->named.name, *collector = output_own_collector(output);
    struct prefix prefix = output->source.prefix.host_bits ? output->source.prefix : (struct prefix){0};
    struct book *sources = NULL;
    LIST_EACH (each, &commons->holdings, struct holding, node) {
        if (strcmp(each->name, name) != 0 || memcmp(&each->prefix, &prefix, sizeof prefix) != 0)
            continue;
        sources = each->sources;
        if (text_equal(each->collector, collector)) {
            each->references++;
            return &each->share;
        }
    }
    if (!sources && prefix.host_bits)
        sources = book_open(commons, registry_new(places_in(prefix), true), "sources", name);
    if (sources)
        sources->references++;
    struct holding *holding = malloc(sizeof *holding);
    if (!holding)
        out_of_memory();
    *holding = (struct holding){.share = {template_ids_new(), .sources = sources ? sources->registry : NULL},
                                .references = 1,
                                .prefix = prefix,
                                .sources = sources};
    holding->name = arena_copy(&holding->arena, name);
    holding->collector = arena_copy(&holding->arena, collector);
    list_append(&commons->holdings, &holding->node);
    return &holding->share;
}

void share_release(struct share *share)
{
    CONTAINER_OF(share, struct holding, share)->references--;
}

void commons_save(struct commons *commons, struct state_writer *writer)
{
    book_save(commons->domains, writer);
    LIST_EACH (holding, &commons->holdings, struct holding, node) {
        bool unused = !holding->references;
        book_save(holding->sources, writer);
        if (unused)
            holding_free(holding);
    }
}
