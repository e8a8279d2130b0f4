/* A table, under a lock, of the template IDs that the workers of one output use. */
#include "weir/egress/ids/template_ids.h"

#include "weir/base/arena.h"
#include "weir/base/table.h"

#include <assert.h>
#include <pthread.h>
#include <stdlib.h>

struct id_use {
    struct table_entry entry;
    uint64_t key, layout_hash;
    size_t references;
};

struct template_ids {
    pthread_mutex_t lock;
    struct table uses;
    uint64_t seed;
};

struct template_ids *template_ids_new(void)
{
    struct template_ids *ids = calloc(1, sizeof *ids);
    if (!ids)
        out_of_memory();
    pthread_mutex_init(&ids->lock, NULL);
    ids->seed = random_seed();
    return ids;
}

void template_ids_free(struct template_ids *ids)
{
    assert(ids->uses.count == 0);
    table_free(&ids->uses);
    pthread_mutex_destroy(&ids->lock);
    free(ids);
}

// NOLINTBEGIN(clang-analyzer-unix.Malloc): the table holds a new id_use
bool template_ids_acquire(struct template_ids *ids, uint64_t key, const struct layout *layout)
{
    uint64_t hash = layout_hash(layout, ids->seed);
    pthread_mutex_lock(&ids->lock);
    struct id_use *id_use = TABLE_FIND(&ids->uses, &key, struct id_use, entry);
    if (!id_use && (id_use = malloc(sizeof *id_use))) {
        *id_use = (struct id_use){.key = key, .layout_hash = hash};
        table_insert(&ids->uses, &id_use->entry, &id_use->key, sizeof key);
    }
    bool ok = id_use && id_use->layout_hash == hash;
    if (ok)
        id_use->references++;
    pthread_mutex_unlock(&ids->lock);
    return ok;
}
// NOLINTEND(clang-analyzer-unix.Malloc)

void template_ids_release(struct template_ids *ids, uint64_t key)
{
    pthread_mutex_lock(&ids->lock);
    struct id_use *id_use = TABLE_FIND(&ids->uses, &key, struct id_use, entry);
    assert(id_use && id_use->references);
    if (--id_use->references == 0) {
        table_remove(&ids->uses, &id_use->entry);
        free(id_use);
    }
    pthread_mutex_unlock(&ids->lock);
}
