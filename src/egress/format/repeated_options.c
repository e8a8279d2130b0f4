/* Keeps a domain's repeated options records in one buffer, oldest first. */
#include "egress/format/repeated_options.h"

#include "egress/ids/domains.h"
#include "egress/ids/options_cache.h"
#include "egress/ids/templates.h"
#include "egress/output_state.h"
#include "weir/wire/record/options.h"

enum { REPEATED_OPTIONS_MAX = 64 << 10 };

/* The header of each record in the buffer. It has the ID and serial of the template instead of a pointer,
 * because it may outlive the template. */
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

static void append(struct repeated_options *repeated_options, const struct out_template *out_template,
                   struct bytes record, uint64_t subject)
{
    struct entry entry = {subject, out_template->serial, out_template->id, (uint32_t)record.len};
    buffer_put(&repeated_options->entries, &entry, sizeof entry);
    buffer_put(&repeated_options->entries, record.data, record.len);
}

/* Removes the oldest entries until the rest fit REPEATED_OPTIONS_MAX. */
static void trim(struct repeated_options *repeated_options)
{
    size_t cut = 0;
    while (!repeated_options->entries.failed && repeated_options->entries.len - cut > REPEATED_OPTIONS_MAX)
        cut += sizeof(struct entry) + entry_at(repeated_options->entries.data + cut).length;
    if (cut)
        buffer_cut(&repeated_options->entries, 0, cut);
    repeated_options->overflowed |= cut > 0;
}

void repeated_options_free(struct repeated_options *repeated_options)
{
    list_remove(&repeated_options->stale_node);
    buffer_free(&repeated_options->entries);
    *repeated_options = (struct repeated_options){0};
}

void repeated_options_note_change(const struct out_template *out_template)
{
    struct out_domain *domain = out_template->domain;
    if (out_template->repeated && domain->repeated_options.collector &&
        !list_linked(&domain->repeated_options.stale_node))
        list_append(&domain->output->stale_repeated_options, &domain->repeated_options.stale_node);
}

void repeated_options_note(const struct out_template *out_template, struct bytes record)
{
    struct repeated_options *repeated_options = &out_template->domain->repeated_options;
    if (!out_template->repeated || repeated_options->entries.failed)
        return;
    repeated_options_note_change(out_template);
    uint64_t subject = options_subject(out_template->layout, record, out_template->domain->output->seed);
    for (size_t at = 0; at < repeated_options->entries.len;) {
        struct entry entry = entry_at(repeated_options->entries.data + at);
        if (entry.subject == subject && entry.serial == out_template->serial) {
            buffer_cut(&repeated_options->entries, at, sizeof entry + entry.length);
            break;
        }
        at += sizeof entry + entry.length;
    }
    append(repeated_options, out_template, record, subject);
    trim(repeated_options);
}

static bool has_some_in_flight(const struct out_domain *domain)
{
    LIST_EACH (out_template, &domain->templates, struct out_template, node)
        if (out_template->repeated && out_template->in_flight)
            return true;
    return false;
}

void repeated_options_tick(struct output *output)
{
    LIST_EACH (domain, &output->stale_repeated_options, struct out_domain, repeated_options.stale_node)
        if (!has_some_in_flight(domain))
            repeated_options_free(&domain->repeated_options);
}

struct bytes repeated_options_of(struct out_domain *domain, const struct collector *collector)
{
    struct repeated_options *repeated_options = &domain->repeated_options;
    if (repeated_options->collector != collector || repeated_options->epoch != collector->epoch ||
        (list_linked(&repeated_options->stale_node) && !has_some_in_flight(domain))) {
        repeated_options_free(repeated_options);
        *repeated_options = (struct repeated_options){.collector = collector, .epoch = collector->epoch};
        LIST_EACH (cached, &domain->cached, struct cached_options, node)
            if (cached->out_template->repeated)
                append(repeated_options, cached->out_template, cached_record(cached), cached->key[1]);
        trim(repeated_options);
    }
    return repeated_options->entries.failed ? (struct bytes){0} : buffer_bytes(&repeated_options->entries);
}

bool repeated_options_next(const struct out_domain *domain, struct bytes *rest, struct repeated_option *item)
{
    while (rest->len) {
        struct entry entry = entry_at(rest->data);
        *item = (struct repeated_option){domain_template(domain, (uint16_t)entry.id),
                                         {rest->data + sizeof entry, entry.length}};
        *rest = bytes_skip(*rest, sizeof entry + entry.length);
        if (item->out_template && item->out_template->serial == entry.serial &&
            item->out_template->state != TEMPLATE_WITHDRAWN && !template_is_obsolete(item->out_template))
            return true;
    }
    return false;
}
