/* Stores the rate marks of all outputs, and reads and writes their state file. */
#include "weir/egress/ids/rate_marks.h"

#include "weir/base/arena.h"
#include "weir/base/files.h"
#include "weir/base/table.h"

#include <pthread.h>
#include <stdlib.h>

#define TITLE "weir rates 1"

enum { DOMAINS_MAX = 131072, STATEMENTS_MAX = 131072 };

struct marked_domain {
    struct table_entry entry;
    struct list node;
    uint64_t key[2]; /* the output and the domain */
    unsigned value;
    struct buffer statements; /* struct rate_statement, oldest first */
};

struct rate_marks {
    pthread_mutex_t lock;
    struct table by_key;
    struct list domains; /* the one that changed longest ago comes first */
    size_t statement_count;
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

static size_t count_statements(const struct marked_domain *domain)
{
    return BUFFER_COUNT(&domain->statements, struct rate_statement);
}

static void forget(struct rate_marks *marks, struct marked_domain *domain)
{
    marks->statement_count -= count_statements(domain);
    table_remove(&marks->by_key, &domain->entry);
    list_remove(&domain->node);
    buffer_free(&domain->statements);
    free(domain);
}

void rate_marks_free(struct rate_marks *marks)
{
    if (!marks)
        return;
    LIST_EACH (domain, &marks->domains, struct marked_domain, node)
        forget(marks, domain);
    table_free(&marks->by_key);
    pthread_mutex_destroy(&marks->lock);
    free(marks);
}

unsigned rate_marks_get(struct rate_marks *marks, uint64_t output, uint32_t domain, struct buffer *statements)
{
    uint64_t key[2] = {output, domain};
    pthread_mutex_lock(&marks->lock);
    const struct marked_domain *found = TABLE_FIND(&marks->by_key, &key, struct marked_domain, entry);
    unsigned value = found ? found->value : 0;
    if (found && found->statements.len)
        buffer_put(statements, found->statements.data, found->statements.len);
    pthread_mutex_unlock(&marks->lock);
    return value;
}

static void keep_statement(struct rate_marks *marks, struct marked_domain *domain,
                           const struct rate_statement *statement)
{
    const struct rate_statement *kept = (const struct rate_statement *)domain->statements.data;
    size_t count = count_statements(domain), at = 0;
    while (at < count && memcmp(&kept[at].subject, &statement->subject, sizeof statement->subject) != 0)
        at++;
    if (at < count)
        buffer_cut(&domain->statements, at * sizeof *kept, sizeof *kept);
    if (count_statements(domain) < RATE_STATEMENTS_MAX)
        buffer_put(&domain->statements, statement, sizeof *statement);
    domain->statements.failed = false; /* the earlier statements are intact */
    marks->statement_count += count_statements(domain) - count;
}

void rate_marks_set(struct rate_marks *marks, uint64_t output, uint32_t domain, unsigned value,
                    const struct rate_statement *statement)
{
    uint64_t key[2] = {output, domain};
    pthread_mutex_lock(&marks->lock);
    struct marked_domain *marked = TABLE_FIND(&marks->by_key, &key, struct marked_domain, entry);
    if (!marked && (marked = malloc(sizeof *marked))) {
        *marked = (struct marked_domain){.key = {output, domain}};
        table_insert(&marks->by_key, &marked->entry, marked->key, sizeof marked->key);
    }
    if (marked) {
        marked->value = value;
        list_remove(&marked->node);
        list_append(&marks->domains, &marked->node);
        if (statement)
            keep_statement(marks, marked, statement);
        if (!value && !marked->statements.len)
            forget(marks, marked);
    }
    LIST_EACH (oldest, &marks->domains, struct marked_domain, node) {
        if (marks->by_key.count <= DOMAINS_MAX && marks->statement_count <= STATEMENTS_MAX)
            break;
        forget(marks, oldest);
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
            buffer_put_uint(out, 2, count_statements(domain));
            BUFFER_EACH (each, &domain->statements, const struct rate_statement)
                rate_statement_put(out, each);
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
        unsigned value = cursor_u8(&body);
        rate_marks_set(marks, output, domain, value, NULL);
        for (size_t count = cursor_u16(&body); count && !body.failed; count--) {
            struct rate_statement statement = {0};
            if (rate_statement_take(&statement, &body))
                rate_marks_set(marks, output, domain, value, &statement);
        }
    }
    marks->changed = false;
    return !body.failed;
}
