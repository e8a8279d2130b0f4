/* Stores the rate marks of all outputs, and reads and writes their state file. */
#include "weir/egress/ids/rate_marks.h"

#include "weir/base/arena.h"
#include "weir/base/files.h"
#include "weir/base/table.h"

#include <pthread.h>
#include <stdlib.h>

#define TITLE "weir rates 1"

enum { DOMAINS_MAX = 131072 };

struct marked_domain {
    struct table_entry entry;
    struct list node;
    uint64_t key[2]; /* the output and the domain */
    unsigned value;
};

struct rate_marks {
    pthread_mutex_t lock;
    struct table by_key;
    struct list domains; /* the one that changed longest ago comes first */
    bool changed;
};

struct rate_marks *rate_marks_new(void)
{
    struct rate_marks *marks = calloc(1, sizeof *marks);
    if (!marks)
        out_of_memory();
    pthread_mutex_init(&marks->lock, NULL);
    list_init(&marks->domains);
    return marks;
}

void rate_marks_free(struct rate_marks *marks)
{
    if (!marks)
        return;
    LIST_EACH (domain, &marks->domains, struct marked_domain, node)
        free(domain);
    table_free(&marks->by_key);
    pthread_mutex_destroy(&marks->lock);
    free(marks);
}

unsigned rate_marks_get(struct rate_marks *marks, uint64_t output, uint32_t domain)
{
    uint64_t key[2] = {output, domain};
    pthread_mutex_lock(&marks->lock);
    const struct marked_domain *found = TABLE_FIND(&marks->by_key, &key, struct marked_domain, entry);
    unsigned value = found ? found->value : 0;
    pthread_mutex_unlock(&marks->lock);
    return value;
}

void rate_marks_set(struct rate_marks *marks, uint64_t output, uint32_t domain, unsigned value)
{
    uint64_t key[2] = {output, domain};
    pthread_mutex_lock(&marks->lock);
    struct marked_domain *old = TABLE_FIND(&marks->by_key, &key, struct marked_domain, entry);
    if (!old && value && marks->by_key.count == DOMAINS_MAX)
        old = LIST_FIRST_ITEM(&marks->domains, struct marked_domain, node);
    if (old) {
        table_remove(&marks->by_key, &old->entry);
        list_remove(&old->node);
        free(old);
    }
    struct marked_domain *added = value ? malloc(sizeof *added) : NULL;
    if (added) {
        *added = (struct marked_domain){.key = {output, domain}, .value = value};
        table_insert(&marks->by_key, &added->entry, added->key, sizeof added->key);
        list_append(&marks->domains, &added->node);
    }
    marks->changed = true;
    pthread_mutex_unlock(&marks->lock);
}

bool rate_marks_save(struct rate_marks *marks, struct buffer *out)
{
    pthread_mutex_lock(&marks->lock);
    bool changed = marks->changed;
    marks->changed = false;
    if (changed) {
        state_begin(out, TITLE);
        LIST_EACH (domain, &marks->domains, struct marked_domain, node) {
            buffer_put_uint(out, 8, domain->key[0]);
            buffer_put_uint(out, 4, domain->key[1]);
            buffer_put_uint(out, 1, domain->value);
        }
        state_end(out);
    }
    pthread_mutex_unlock(&marks->lock);
    return changed;
}

bool rate_marks_restore(struct rate_marks *marks, struct bytes file)
{
    struct cursor body;
    if (!state_open(file, TITLE, &body))
        return false;
    while (body.rest.len) {
        uint64_t output = cursor_u64(&body);
        uint32_t domain = cursor_u32(&body);
        rate_marks_set(marks, output, domain, cursor_u8(&body));
    }
    marks->changed = false;
    return !body.failed;
}
