/* Stores the latest options record on each subject of a domain, and sends those records again. */
#include "ingest/saved/kept_options.h"

#include "ingest/deliver.h"
#include "ingest/ingest_state.h"
#include "ingest/saved/saved_state.h"
#include "ingest/session/exporter_host.h"
#include "weir/wire/record/options.h"

#include <assert.h>
#include <stdlib.h>

enum { OPTIONS_PER_DOMAIN = 16384 };

static void kept_record_free(struct in_domain *domain, struct kept_record *kept)
{
    exporter_host_refund(domain->session->host, sizeof *kept + kept->len);
    table_remove(&domain->kept_options, &kept->entry);
    list_remove(&kept->node);
    free(kept);
}

/* Options records must never take the memory that the host needs for templates. They are kept only while less
 * than half of it is in use. */
void kept_options_add_record(struct in_template *in_template, struct bytes record)
{
    assert(layout_kind(in_template->layout) == KIND_OPTIONS);
    struct in_domain *domain = in_template->domain;
    struct table *table = &domain->kept_options;
    uint64_t key[2] = {in_template->id, options_subject(in_template->layout, record, 0)},
             content_hash = options_content_hash(in_template->layout, record);
    struct kept_record *kept = TABLE_FIND(table, &key, struct kept_record, entry);
    if (!kept || kept->content_hash != content_hash)
        saved_state_touch(domain);
    if (kept)
        kept_record_free(domain, kept);
    size_t size = sizeof *kept + record.len;
    bool roomy =
        table->count < OPTIONS_PER_DOMAIN && domain->session->host->state_bytes < STATE_BYTES_PER_HOST / 2;
    if (!roomy || !(kept = malloc(size)))
        return;
    if (!exporter_host_charge(domain->session->host, size)) {
        free(kept);
        return;
    }
    *kept = (struct kept_record){.key = {key[0], key[1]}, .content_hash = content_hash, .len = record.len};
    memcpy(kept->record, record.data, record.len);
    table_insert(table, &kept->entry, kept->key, sizeof kept->key);
    list_append(&in_template->options, &kept->node);
}

void kept_options_add(struct in_template *in_template, struct bytes records)
{
    struct batch batch;
    while (in_template->domain->session->ingest->settings->keeps_options &&
           batch_take(&batch, in_template->layout, &records))
        for (size_t i = 0; i < batch.count; i++)
            kept_options_add_record(in_template, batch_record(&batch, i));
}

bool kept_options_contain(const struct in_template *in_template, struct bytes record)
{
    uint64_t key[2] = {in_template->id, options_subject(in_template->layout, record, 0)};
    const struct kept_record *kept =
        TABLE_FIND(&in_template->domain->kept_options, &key, struct kept_record, entry);
    return kept && bytes_equal((struct bytes){kept->record, kept->len}, record);
}

void kept_options_forget(struct in_template *in_template)
{
    LIST_EACH (kept, &in_template->options, struct kept_record, node)
        kept_record_free(in_template->domain, kept);
}

void in_domain_resend_options(struct in_domain *domain)
{
    if (domain->saved_state.restored)
        return;
    LIST_EACH (in_template, &domain->templates[KIND_OPTIONS], struct in_template, node)
        LIST_EACH (kept, &in_template->options, struct kept_record, node)
            deliver_again(in_template, (struct bytes){kept->record, kept->len});
}
