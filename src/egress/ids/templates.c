/* Creates an output's templates, chooses their IDs, and withdraws them when they are no longer used. */
#include "egress/ids/templates.h"

#include "egress/format/compose.h"
#include "egress/format/format.h"
#include "egress/ids/domains.h"
#include "egress/ids/expiry.h"
#include "egress/ids/exporter_usage.h"
#include "egress/ids/options_cache.h"
#include "egress/output_state.h"
#include "egress/queue/spool.h"
#include "weir/wire/protocol/message.h"
#include "weir/wire/record/type_record.h"

#include <assert.h>
#include <stdlib.h>

enum { TEMPLATE_IDS = 65535 - FIRST_TEMPLATE_ID };

/* An unused template stays at least this long, so that an exporter that reconnects at once finds it still
 * there. */
#define UNUSED_TEMPLATE_LINGER ((mono_ms)500)

static uint64_t id_key(const struct out_domain *domain, uint16_t id)
{
    return (uint64_t)domain->id << 16 | id;
}

/* Gives the template this ID if it is free. A template from the disk queue must keep its ID, even if another
 * worker has used that for another layout since. */
static bool take_id(struct out_template *out_template, uint16_t id)
{
    const struct output *output = out_template->domain->output;
    struct template_ids *shared = output->settings->template_ids;
    if (id < FIRST_TEMPLATE_ID || domain_template(out_template->domain, id) ||
        (id == SPOOL_TRAILER_ID && output->spool))
        return false;
    out_template->id = id;
    out_template->id_key = id_key(out_template->domain, id);
    out_template->shares_id =
        shared && template_ids_acquire(shared, out_template->id_key, out_template->layout);
    return out_template->shares_id || !shared || output->restoring;
}

/* If the wanted ID is taken, the search goes down from 65535, away from the low IDs that exporters will
 * want. */
static bool choose_id(struct out_template *out_template)
{
    bool taken = take_id(out_template, (uint16_t)out_template->key.wanted_id);
    for (size_t tries = 0; !taken && tries <= UINT16_MAX; tries++)
        taken = take_id(out_template, --out_template->domain->last_fresh_id);
    return taken;
}

static bool is_essential(const struct layout *layout)
{
    for (size_t i = 0; layout->scope_count && i < layout->count; i++) {
        element_id element = layout->fields[i].element;
        if (element_tells_sampling(element) || element == IE_systemInitTimeMilliseconds ||
            element == IE_originalObservationDomainId)
            return true;
    }
    return false;
}

static size_t template_cost(const struct output *output, const struct layout *layout)
{
    return sizeof(struct out_template) + layout_memory(layout) * output->format->layout_cost_factor;
}

/* NetFlow v9 has no enterprise numbers or variable lengths. An event with such fields stays IPFIX, as it
 * came. */
static const struct format_ops *format_for(const struct output *output, const struct layout *layout)
{
    bool is_event = output->settings->events_as_netflow9 && layout_kind(layout) == KIND_FLOW &&
                    layout_is_fixed(layout) && layout_find(layout, IE_firewallEvent) >= 0;
    for (size_t i = 0; is_event && i < layout->count; i++)
        is_event =
            !element_pen(layout->fields[i].element) || element_pen(layout->fields[i].element) == PEN_NETFLOW9;
    return is_event ? &format_netflow9 : output->format;
}

static bool prepare_encoding(struct template_encoding *encoding, const struct format_ops *format,
                             const struct out_domain *domain, struct layout *layout)
{
    enum profile_id profile = domain->output->settings->profile;
    bool is_flow = layout_kind(layout) == KIND_FLOW;
    *encoding = (struct template_encoding){.format = format, .profile = profile, .rate_field = -1};
    if (is_flow && profile_has(profile, PROFILE_RATE_IN_OPTIONS))
        encoding->rate_field = layout_find(layout, IE_samplingInterval);
    if (!format->prepare_template(encoding, domain, layout))
        return false;
    encoding->no_fields |= !is_flow && profile_has(profile, PROFILE_ONE_SET);
    return true;
}

/* The new template is in the state TEMPLATE_WITHDRAWN, so that the caller announces it like one that returns
 * to use. */
static struct out_template *template_new(struct out_domain *domain, struct layout *layout,
                                         struct template_key key, const struct format_ops *format)
{
    struct output *output = domain->output;
    if (domain->template_count >= TEMPLATE_IDS ||
        !exporter_usage_has_room(domain->usage, template_cost(output, layout)))
        return NULL;
    struct template_encoding encoding = {0};
    struct out_template *out_template = malloc(sizeof *out_template);
    if (!out_template || !prepare_encoding(&encoding, format, domain, layout)) {
        free(out_template);
        return NULL;
    }
    bool essential = is_essential(layout);
    *out_template = (struct out_template){
        .domain = domain,
        .layout = layout,
        .essential = essential,
        .repeated = essential || layout_describes_types(layout) ||
                    (layout->scope_count && layout_find(layout, IE_templateId) >= 0),
        .state = TEMPLATE_WITHDRAWN,
        .encoding = encoding,
        .key = key,
    };
    if (!choose_id(out_template)) {
        transform_free(encoding.transform);
        free(out_template);
        return NULL;
    }
    layout_ref(layout);
    list_init(&out_template->cached);
    list_init(&out_template->described_by);
    table_insert(&output->templates, &out_template->by_key, &out_template->key, sizeof out_template->key);
    table_insert(&output->template_ids, &out_template->by_id, &out_template->id_key,
                 sizeof out_template->id_key);
    domain->template_count++;
    domain->largest_template = size_max(domain->largest_template, encoding.wire_size);
    domain->usage->bytes += template_cost(output, layout);
    return out_template;
}

static void template_free(struct out_template *out_template)
{
    assert(!out_template->references);
    struct out_domain *domain = out_template->domain;
    cache_forget(out_template);
    if (out_template->shares_id)
        template_ids_release(domain->output->settings->template_ids, out_template->id_key);
    domain->template_count--;
    domain->usage->bytes -= template_cost(domain->output, out_template->layout);
    table_remove(&domain->output->templates, &out_template->by_key);
    table_remove(&domain->output->template_ids, &out_template->by_id);
    list_remove(&out_template->node);
    list_remove(&out_template->state_node);
    transform_free(out_template->encoding.transform);
    layout_unref(out_template->layout);
    free(out_template);
}

/* Equal layouts with different encodings are different templates. Only the encoding of flows depends on the
 * profile. */
static struct out_template *acquire(struct out_domain *domain, struct layout *layout, uint16_t wanted_id,
                                    uint64_t metadata, const struct format_ops *format)
{
    struct output *output = domain->output;
    uint64_t profile = layout_kind(layout) == KIND_FLOW ? output->settings->profile : 0;
    uint64_t seed = output->seed + 2 * profile + (format != output->format);
    struct template_key key = {layout_hash(layout, seed) ^ metadata, domain->id, wanted_id};
    struct out_template *out_template = TABLE_FIND(&output->templates, &key, struct out_template, by_key);
    if ((!out_template || !layout_equal(out_template->layout, layout)) &&
        !(out_template = template_new(domain, layout, key, format)))
        return NULL;
    if (out_template->state == TEMPLATE_WITHDRAWN) {
        output->changes++;
        out_template->serial = ++domain->last_serial;
        list_append(&domain->templates, &out_template->node);
    }
    out_template->state = TEMPLATE_IN_USE;
    list_remove(&out_template->state_node);
    return out_template_ref(out_template);
}

struct out_template *out_template_acquire(struct out_domain *domain, struct layout *layout,
                                          uint16_t wanted_id, uint64_t metadata)
{
    return acquire(domain, layout, wanted_id, metadata, format_for(domain->output, layout));
}

struct out_template *template_acquire_in(const struct format_ops *format, struct out_domain *domain,
                                         struct layout *layout)
{
    return acquire(domain, layout, 0, 0, format);
}

struct out_template *out_template_acquire_fields(struct out_domain *domain, const struct field *fields,
                                                 size_t count, size_t scope_count, uint16_t wanted_id)
{
    struct layout *layout = layout_of(fields, count, scope_count);
    struct out_template *out_template = layout ? out_template_acquire(domain, layout, wanted_id, 0) : NULL;
    layout_unref(layout);
    return out_template;
}

/* An ID is used again only once the disk queue has none of its old records. If the files have two layouts for
 * one ID, the later one is therefore right. */
void template_restore(struct out_domain *domain, uint16_t id, struct layout *layout)
{
    struct out_template *out_template = domain_template(domain, id);
    if (out_template && layout_equal(out_template->layout, layout))
        return;
    if (out_template)
        template_free(out_template);
    domain->output->restoring = true;
    out_template_release(out_template_acquire(domain, layout, id, 0));
    domain->output->restoring = false;
}

struct out_template *out_template_ref(struct out_template *out_template)
{
    assert(out_template->state == TEMPLATE_IN_USE);
    out_template->references++;
    return out_template;
}

/* Returns the queue's mark at the last record that the template's options describe. Options describe their
 * domain's flows, and an origin record describes its other options too. */
static uint64_t described_mark(const struct out_template *out_template)
{
    bool is_origin =
        out_template->essential && layout_find(out_template->layout, IE_originalObservationDomainId) >= 0;
    return is_origin ? out_template->domain->record_mark : out_template->domain->flow_mark;
}

void out_template_release(struct out_template *out_template)
{
    assert(!out_template || out_template->references);
    if (!out_template || --out_template->references)
        return;
    struct output *output = out_template->domain->output;
    out_template->state = TEMPLATE_UNUSED;
    out_template->since = 0;
    out_template->queue_mark = queue_mark(&output->queue);
    out_template->described_mark = described_mark(out_template);
    out_template->spool_mark = output->spool ? spool_mark(output->spool) : 0;
    list_append(&output->unused_templates, &out_template->state_node);
}

const struct layout *out_template_layout(const struct out_template *out_template)
{
    return out_template->layout;
}

struct layout *out_template_preview(const struct out_template *out_template, struct bytes *records,
                                    struct instant now, struct buffer *scratch)
{
    const struct format_ops *format = out_template->domain->output->format;
    return format->preview ? format->preview(out_template, records, now, scratch)
                           : layout_ref(out_template->layout);
}

uint16_t out_template_id(const struct out_template *out_template)
{
    return out_template->id;
}

struct out_domain *out_template_domain(const struct out_template *out_template)
{
    return out_template->domain;
}

struct out_template *domain_template(const struct out_domain *domain, uint16_t id)
{
    uint64_t key = id_key(domain, id);
    return TABLE_FIND(&domain->output->template_ids, &key, struct out_template, by_id);
}

struct out_template *domain_templates_after(const struct out_domain *domain, uint64_t serial)
{
    struct out_template *first = NULL;
    for (struct list *node = domain->templates.previous;
         node != &domain->templates && CONTAINER_OF(node, struct out_template, node)->serial > serial;
         node = node->previous)
        first = CONTAINER_OF(node, struct out_template, node);
    return first;
}

static const struct layout *find_layout(void *domain, uint16_t id)
{
    const struct out_template *out_template = domain_template(domain, id);
    return out_template ? out_template->layout : NULL;
}

struct layout_source out_domain_layouts(struct out_domain *domain)
{
    return (struct layout_source){find_layout, domain};
}

bool out_template_is_essential(const struct out_template *out_template)
{
    return out_template->essential;
}

/* Only IPFIX over a reliable transport can withdraw a template. Other collectors forget it with time, and
 * until then its ID stays reserved. */
static void withdraw(struct out_template *out_template)
{
    assert(out_template->state == TEMPLATE_UNUSED);
    struct output *output = out_template->domain->output;
    bool must_reserve_id = false;
    for (size_t i = 0; i < output->collector_count; i++) {
        if (output->collectors[i].settings.reliable && !output->format->templates_expire &&
            !profile_has(output->settings->profile, PROFILE_ONE_SET))
            compose_withdrawal(&output->collectors[i], out_template);
        else
            must_reserve_id = true;
    }
    if (!must_reserve_id) {
        template_free(out_template);
        return;
    }
    cache_forget(out_template);
    out_template->state = TEMPLATE_WITHDRAWN;
    out_template->since = output->now.mono;
    list_remove(&out_template->node);
    list_append(&output->withdrawn_templates, &out_template->state_node);
}

/* Returns whether the memory queue has passed `mark`, and the disk queue the template's own mark. */
static bool has_passed(const struct out_template *out_template, uint64_t mark)
{
    const struct output *output = out_template->domain->output;
    return queue_has_passed(&output->queue, mark) &&
           (!output->spool || spool_has_passed(output->spool, out_template->spool_mark));
}

bool template_is_obsolete(const struct out_template *out_template)
{
    /* Records on disk get their mark only when they are read. */
    return out_template->state == TEMPLATE_UNUSED &&
           has_passed(out_template,
                      out_template->spool_mark ? described_mark(out_template) : out_template->described_mark);
}

void templates_tick(struct output *output)
{
    mono_ms now = output->now.mono;
    LIST_EACH (out_template, &output->unused_templates, struct out_template, state_node)
        if (has_lasted(&out_template->since, UNUSED_TEMPLATE_LINGER, now) &&
            has_passed(out_template, out_template->queue_mark))
            withdraw(out_template);

    /* Over UDP, an ID may be reused after three refresh intervals (RFC 7011 8.4). */
    LIST_EACH (out_template, &output->withdrawn_templates, struct out_template, state_node) {
        if (!has_lasted(&out_template->since, 3 * output->settings->refresh_interval, now))
            break;
        template_free(out_template);
    }
}

void templates_free(struct output *output)
{
    LIST_EACH (out_template, &output->unused_templates, struct out_template, state_node)
        template_free(out_template);
    LIST_EACH (out_template, &output->withdrawn_templates, struct out_template, state_node)
        template_free(out_template);
    table_free(&output->templates);
    table_free(&output->template_ids);
    table_free(&output->cache);
}
