/* Stores, replaces and evicts the records of the options cache. */
#include "egress/ids/options_cache.h"

#include "egress/format/repeated_options.h"
#include "egress/ids/domains.h"
#include "egress/ids/exporter_usage.h"
#include "egress/ids/templates.h"
#include "egress/output_state.h"
#include "egress/queue/spool.h"
#include "weir/wire/record/options.h"

#include <stdlib.h>

enum { CACHE_BYTES_PER_DOMAIN = 4 << 20, CACHE_BYTES_PER_EXPORTER = 16 << 20, CACHE_BYTES = 64 << 20 };

void cache_remove(struct cached_options *cached)
{
    struct out_domain *domain = cached->out_template->domain;
    repeated_options_note_change(cached->out_template);
    domain->cached_bytes -= sizeof *cached + cached->len;
    domain->usage->cached_bytes -= sizeof *cached + cached->len;
    domain->output->cached_bytes -= sizeof *cached + cached->len;
    table_remove(&domain->output->cache, &cached->entry);
    list_remove(&cached->node);
    list_remove(&cached->template_node);
    list_remove(&cached->missed_node);
    list_remove(&cached->subject_node);
    free(cached);
}

/* Returns the bytes that the domain may keep. While its exporter or the whole output is over the limit, that
 * is only enough for a few records. */
static size_t cache_limit(const struct out_domain *domain)
{
    enum { ALWAYS_ALLOWED = 1024 };
    bool over_limit =
        domain->output->cached_bytes > CACHE_BYTES || domain->usage->cached_bytes > CACHE_BYTES_PER_EXPORTER;
    return over_limit ? ALWAYS_ALLOWED : CACHE_BYTES_PER_DOMAIN;
}

// NOLINTBEGIN(clang-analyzer-unix.Malloc): it cannot see that a freed record has left the list
/* Evicts the domain's own records, so that one domain cannot push out another's. The oldest that is not
 * essential goes first. If the search finds none, the newest record goes. */
static void trim(struct out_domain *domain)
{
    enum { SEARCH_MAX = 64 };
    struct output *output = domain->output;
    while (domain->cached_bytes > cache_limit(domain)) {
        struct cached_options *evicted = LIST_LAST_ITEM(&domain->cached, struct cached_options, node);
        size_t searched = 0;
        LIST_EACH (cached, &domain->cached, struct cached_options, node) {
            if (!cached->out_template->essential)
                evicted = cached;
            if (evicted == cached || ++searched == SEARCH_MAX)
                break;
        }
        cache_remove(evicted);
        output->counters.options_forgotten++;
        log_limited(&output->cache_log, output->now.mono, LOG_LEVEL_WARN, output->settings->name,
                    "domain %u has more options records than can be remembered for a new collector",
                    domain->id);
    }
}

// NOLINTEND(clang-analyzer-unix.Malloc)

static void put_record(struct out_template *out_template, struct bytes record, uint64_t serial,
                       enum cache_source source)
{
    struct out_domain *domain = out_template->domain;
    uint64_t key[2] = {out_template->id_key,
                       options_subject(out_template->layout, record, domain->output->seed)};
    struct cached_options *cached = TABLE_FIND(&domain->output->cache, &key, struct cached_options, entry);
    if (cached && cached->serial > serial)
        return;
    domain->output->changes++;
    if (cached)
        cache_remove(cached);
    if (!(cached = malloc(sizeof *cached + record.len)))
        return;
    *cached = (struct cached_options){.out_template = out_template,
                                      .key = {key[0], key[1]},
                                      .serial = serial,
                                      .revision = domain->output->revision,
                                      .own = source == CACHE_OWN,
                                      .len = record.len};
    memcpy(cached->record, record.data, record.len);
    table_insert(&domain->output->cache, &cached->entry, cached->key, sizeof cached->key);
    list_append(&domain->cached, &cached->node);
    list_append(&out_template->cached, &cached->template_node);
    int scope = layout_find(out_template->layout, IE_templateId);
    struct out_template *subject =
        scope < 0 ? NULL
                  : domain_template(domain, (uint16_t)record_number(out_template->layout, record, scope));
    if (subject)
        list_append(&subject->described_by, &cached->subject_node);
    if (source == CACHE_DROPPED)
        list_append(&domain->missed, &cached->missed_node);
    repeated_options_note_change(out_template);
    domain->cached_bytes += sizeof *cached + record.len;
    domain->usage->cached_bytes += sizeof *cached + record.len;
    domain->output->cached_bytes += sizeof *cached + record.len;
    trim(domain);
}

void cache_put(struct out_template *out_template, struct bytes records, uint64_t serial,
               enum cache_source source)
{
    struct batch batch;
    while (batch_take(&batch, out_template->layout, &records))
        for (size_t i = 0; i < batch.count; i++)
            put_record(out_template, batch_record(&batch, i), serial, source);
}

static struct cached_options *find(const struct out_template *out_template, struct bytes record)
{
    const struct output *output = out_template->domain->output;
    uint64_t key[2] = {out_template->id_key, options_subject(out_template->layout, record, output->seed)};
    return TABLE_FIND(&output->cache, &key, struct cached_options, entry);
}

void cache_note_resend(struct out_template *out_template, struct bytes record, uint64_t serial)
{
    struct cached_options *cached = find(out_template, record);
    if (cached && cached->serial > serial)
        list_prepend(&out_template->domain->missed, &cached->missed_node);
}

/* While records of the template may be queued, the cache may not have the last one, so the answer is no. */
bool out_template_has_said(const struct out_template *out_template, struct bytes record)
{
    const struct spool *spool = out_template->domain->output->spool;
    struct cached_options *cached =
        out_template->queued || (spool && spool_is_in_use(spool)) ? NULL : find(out_template, record);
    if (!cached || !bytes_equal(cached_record(cached), record))
        return false;
    cached->revision = out_template->domain->output->revision;
    return true;
}

void out_template_forget_unconfirmed(struct out_template *out_template)
{
    LIST_EACH (cached, &out_template->cached, struct cached_options, template_node)
        if (cached->revision != out_template->domain->output->revision)
            cache_remove(cached);
}

void cache_forget(struct out_template *out_template)
{
    LIST_EACH (cached, &out_template->cached, struct cached_options, template_node)
        cache_remove(cached);
    LIST_EACH (cached, &out_template->described_by, struct cached_options, subject_node)
        cache_remove(cached);
}
