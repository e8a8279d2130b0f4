#include "egress/format/repeated_options.h"

#include "weir/wire/record/options.h"

enum { RECAP_MAX = 64 << 10 };

/* Its record follows. It names its template rather than pointing to it, as it may outlast that. */
struct entry {
    uint64_t subject, serial;
    uint32_t id, length;
};

static struct entry entry_at(const uint8_t *data)
{
    struct entry entry;
    memcpy(&entry, data, sizeof entry);
    return entry;
}

static void append(struct recap *recap, const struct out_template *format, struct bytes record,
                   uint64_t subject)
{
    struct entry entry = {subject, format->serial, format->id, (uint32_t)record.len};
    buffer_put(&recap->entries, &entry, sizeof entry);
    buffer_put(&recap->entries, record.data, record.len);
}

static void trim(struct recap *recap)
{
    size_t cut = 0;
    while (!recap->entries.failed && recap->entries.len - cut > RECAP_MAX)
        cut += sizeof(struct entry) + entry_at(recap->entries.data + cut).length;
    if (cut)
        buffer_cut(&recap->entries, 0, cut);
    recap->overflowed |= cut > 0;
}

void recap_free(struct recap *recap)
{
    list_remove(&recap->stale_node);
    buffer_free(&recap->entries);
    *recap = (struct recap){0};
}

void recap_note_change(const struct out_template *format)
{
    struct out_domain *domain = format->domain;
    if (format->repeated && domain->recap.collector && !list_linked(&domain->recap.stale_node))
        list_append(&domain->output->stale_recaps, &domain->recap.stale_node);
}

void recap_note(const struct out_template *format, struct bytes record)
{
    struct recap *recap = &format->domain->recap;
    if (!format->repeated || recap->entries.failed)
        return;
    recap_note_change(format);
    uint64_t subject = options_subject(format->layout, record, format->domain->output->seed);
    for (size_t at = 0; at < recap->entries.len;) {
        struct entry entry = entry_at(recap->entries.data + at);
        if (entry.subject == subject && entry.serial == format->serial) {
            buffer_cut(&recap->entries, at, sizeof entry + entry.length);
            break;
        }
        at += sizeof entry + entry.length;
    }
    append(recap, format, record, subject);
    trim(recap);
}

static bool has_some_in_flight(const struct out_domain *domain)
{
    LIST_EACH (format, &domain->templates, struct out_template, node)
        if (format->repeated && format->in_flight)
            return true;
    return false;
}

void recaps_tick(struct output *output)
{
    LIST_EACH (domain, &output->stale_recaps, struct out_domain, recap.stale_node)
        if (!has_some_in_flight(domain))
            recap_free(&domain->recap);
}

struct bytes recap_of(struct out_domain *domain, const struct collector *collector)
{
    struct recap *recap = &domain->recap;
    if (recap->collector != collector || recap->epoch != collector->epoch ||
        (list_linked(&recap->stale_node) && !has_some_in_flight(domain))) {
        recap_free(recap);
        *recap = (struct recap){.collector = collector, .epoch = collector->epoch};
        LIST_EACH (cached, &domain->cached, struct cached_options, node)
            if (cached->format->repeated)
                append(recap, cached->format, (struct bytes){cached->record, cached->len}, cached->key[1]);
        trim(recap);
    }
    return recap->entries.failed ? (struct bytes){0} : buffer_bytes(&recap->entries);
}

bool recap_next(const struct out_domain *domain, struct bytes *rest, struct recap_item *item)
{
    while (rest->len) {
        struct entry entry = entry_at(rest->data);
        *item = (struct recap_item){domain_template(domain, (uint16_t)entry.id),
                                    {rest->data + sizeof entry, entry.length}};
        *rest = bytes_skip(*rest, sizeof entry + entry.length);
        if (item->format && item->format->serial == entry.serial && item->format->state != TEMPLATE_RESTING &&
            !template_is_spent(item->format))
            return true;
    }
    return false;
}
