/* Keeps the state that the workers share, and saves its registries in the state_dir. */
#include "daemon/common/shared_state.h"

#include "weir/base/files.h"

#include <assert.h>
#include <stdlib.h>
#include <unistd.h>

enum { FILE_MAX = 64 << 20 };

/* A registry and the file that it is saved in. */
struct saved_registry {
    struct registry *registry;
    struct state_path path; /* empty without a state_dir */
    size_t references;      /* the output entries that use it */
};

/* A shared_output and its key, which is the output's name, a mirror's collector and the source prefix. */
struct output_entry {
    struct shared_output shared;
    struct list node;
    atomic_size_t references;
    struct arena arena;
    const char *name, *collector;
    struct prefix prefix;
    struct saved_registry *sources; /* all queues of a mirror output use the same one */
};

struct shared_state {
    const struct state_dir *state;
    struct saved_registry *domains;
    struct rate_marks *rate_marks; /* NULL without a state_dir */
    struct list outputs;
};

/* Reads a state file if there is one. Returns false if it cannot be read. */
static bool read_if_present(const char *path, struct buffer *file)
{
    return access(path, F_OK) != 0 || file_read(path, FILE_MAX, file, &(struct problem){0});
}

/* Takes over `registry`, and fills it from its file if there is one. */
static struct saved_registry *saved_registry_open(const struct shared_state *shared_state,
                                                  struct registry *registry, const char *part,
                                                  const char *name)
{
    struct saved_registry *saved = calloc(1, sizeof *saved);
    if (!saved)
        out_of_memory();
    saved->registry = registry;
    if (!shared_state->state)
        return saved;
    struct buffer file = {0};
    saved->path = state_dir_path(shared_state->state, part, name);
    if (name)
        folder_make(state_dir_path(shared_state->state, part, NULL).text, 0700);
    if (!read_if_present(saved->path.text, &file) ||
        (file.data && !registry_restore(registry, buffer_bytes(&file))))
        log_warn("%s is damaged; exporters whose hashes collide may change places at the collectors",
                 saved->path.text);
    buffer_free(&file);
    return saved;
}

static void saved_registry_free(struct saved_registry *saved)
{
    registry_free(saved->registry);
    free(saved);
}

/* Writes the file if the registry has changed. Accepts NULL. */
static void saved_registry_write(const struct saved_registry *saved, struct state_writer *writer)
{
    struct buffer file = {0};
    if (saved && *saved->path.text && registry_save(saved->registry, &file))
        state_write(writer, saved->path.text, &file, true);
    buffer_free(&file);
}

static struct rate_marks *rate_marks_open(const struct state_dir *state)
{
    struct rate_marks *marks = rate_marks_new();
    struct state_path path = state_dir_path(state, "rates", NULL);
    struct buffer file = {0};
    if (!read_if_present(path.text, &file) || (file.data && !rate_marks_restore(marks, buffer_bytes(&file))))
        log_warn("%s is damaged; a collector may keep a sampling rate that weir stated before this start",
                 path.text);
    buffer_free(&file);
    return marks;
}

struct shared_state *shared_state_new(const struct state_dir *state)
{
    struct shared_state *shared_state = calloc(1, sizeof *shared_state);
    if (!shared_state)
        out_of_memory();
    shared_state->state = state;
    shared_state->domains =
        saved_registry_open(shared_state, registry_new(UINT32_MAX, false), "domains", NULL);
    shared_state->rate_marks = state ? rate_marks_open(state) : NULL;
    list_init(&shared_state->outputs);
    return shared_state;
}

static void output_entry_free(struct output_entry *entry)
{
    if (entry->sources && --entry->sources->references == 0)
        saved_registry_free(entry->sources);
    template_ids_free(entry->shared.template_ids);
    list_remove(&entry->node);
    arena_free(&entry->arena);
    free(entry);
}

void shared_state_free(struct shared_state *shared_state)
{
    if (!shared_state)
        return;
    LIST_EACH (entry, &shared_state->outputs, struct output_entry, node)
        output_entry_free(entry);
    saved_registry_free(shared_state->domains);
    rate_marks_free(shared_state->rate_marks);
    free(shared_state);
}

struct registry *shared_state_domains(const struct shared_state *shared_state)
{
    return shared_state->domains->registry;
}

struct rate_marks *shared_state_rate_marks(const struct shared_state *shared_state)
{
    return shared_state->rate_marks;
}

struct shared_output *shared_output_acquire(struct shared_state *shared_state,
                                            const struct output_config *output)
{
    const char *name = output->named.name, *collector = output_own_collector(output);
    struct prefix prefix = output->source.prefix.host_bits ? output->source.prefix : (struct prefix){0};
    struct saved_registry *sources = NULL;
    LIST_EACH (each, &shared_state->outputs, struct output_entry, node) {
        if (strcmp(each->name, name) != 0 || memcmp(&each->prefix, &prefix, sizeof prefix) != 0)
            continue;
        sources = each->sources;
        if (text_equal(each->collector, collector)) {
            each->references++;
            return &each->shared;
        }
    }
    if (!sources && prefix.host_bits)
        sources =
            saved_registry_open(shared_state, registry_new(source_numbers_in(prefix), true), "sources", name);
    if (sources)
        sources->references++;
    struct output_entry *entry = malloc(sizeof *entry);
    if (!entry)
        out_of_memory();
    *entry =
        (struct output_entry){.shared = {template_ids_new(), .sources = sources ? sources->registry : NULL},
                              .references = 1,
                              .prefix = prefix,
                              .sources = sources};
    entry->name = arena_copy(&entry->arena, name);
    entry->collector = arena_copy(&entry->arena, collector);
    list_append(&shared_state->outputs, &entry->node);
    return &entry->shared;
}

void shared_output_release(struct shared_output *shared)
{
    struct output_entry *entry = CONTAINER_OF(shared, struct output_entry, shared);
    assert(entry->references > 0);
    entry->references--;
}

void shared_state_save(struct shared_state *shared_state, struct state_writer *writer)
{
    struct buffer file = {0};
    if (shared_state->rate_marks && rate_marks_save(shared_state->rate_marks, &file))
        state_write(writer, state_dir_path(shared_state->state, "rates", NULL).text, &file, true);
    buffer_free(&file);
    saved_registry_write(shared_state->domains, writer);
    LIST_EACH (entry, &shared_state->outputs, struct output_entry, node) {
        /* Read this before saving: a worker may change the registry until it releases the entry. */
        bool unused = !entry->references;
        saved_registry_write(entry->sources, writer);
        if (unused)
            output_entry_free(entry);
    }
}
