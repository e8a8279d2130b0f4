#include "weir/daemon/numbering.h"

#include "weir/base/files.h"

#include <stdlib.h>
#include <unistd.h>

enum { FILE_MAX = 64 << 20 };

struct numbering {
    const struct config *config;
    struct book {
        struct registry *registry;
        const char *path;
    } domains, sources[]; /* by output; a mirror's copies use the first's */
};

/* All of a prefix but its first and last address, within its last 32 bits. */
static uint32_t places_in(struct prefix prefix)
{
    return (uint32_t)((1ULL << size_min(prefix.host_bits, 32)) - 2);
}

struct numbering *numbering_new(const struct config *config)
{
    struct numbering *numbering = calloc(1, sizeof *numbering + config->output_count * sizeof(struct book));
    if (!numbering)
        out_of_memory();
    numbering->config = config;
    numbering->domains.registry = registry_new(UINT32_MAX, false);
    for (size_t i = 0; i < config->output_count; i++)
        if (config->outputs[i].source.prefix.host_bits && !config->outputs[i].is_copy)
            numbering->sources[i].registry = registry_new(places_in(config->outputs[i].source.prefix), true);
    return numbering;
}

void numbering_free(struct numbering *numbering)
{
    registry_free(numbering->domains.registry);
    for (size_t i = 0; i < numbering->config->output_count; i++)
        registry_free(numbering->sources[i].registry);
    free(numbering);
}

struct registry *numbering_domains(const struct numbering *numbering)
{
    return numbering->domains.registry;
}

struct registry *numbering_sources(const struct numbering *numbering, size_t output)
{
    while (numbering->config->outputs[output].is_copy)
        output--;
    return numbering->sources[output].registry;
}

static void load(struct book *book, const char *path)
{
    struct buffer file = {0};
    struct problem problem;
    book->path = path;
    if (access(path, F_OK) == 0 && !(file_read(path, FILE_MAX, &file, &problem) &&
                                     registry_restore(book->registry, buffer_bytes(&file))))
        log_warn("%s is damaged; exporters whose hashes collide may change places at the collectors", path);
    buffer_free(&file);
}

void numbering_load(struct numbering *numbering, struct state_dir *state)
{
    load(&numbering->domains, state_dir_path(state, "domains", NULL, NULL));
    for (size_t i = 0; i < numbering->config->output_count; i++) {
        if (!numbering->sources[i].registry)
            continue;
        folder_make(state_dir_path(state, "sources", NULL, NULL), 0700);
        load(&numbering->sources[i],
             state_dir_path(state, "sources", numbering->config->outputs[i].named.name, NULL));
    }
}

static void save(const struct book *book, struct state_writer *writer)
{
    struct buffer file = {0};
    if (book->path && registry_save(book->registry, &file))
        state_write(writer, book->path, &file, true);
    buffer_free(&file);
}

void numbering_save(struct numbering *numbering, struct state_writer *writer)
{
    save(&numbering->domains, writer);
    for (size_t i = 0; i < numbering->config->output_count; i++)
        save(&numbering->sources[i], writer);
}
