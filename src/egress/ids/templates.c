/* An output's templates, and the life of their IDs. */
#include "egress/queue/spool.h"
#include "egress/state.h"

#include "weir/wire/protocol/template_record.h"
#include "weir/wire/record/type_record.h"

#include <stdlib.h>

enum { TEMPLATE_IDS = 65535 - FIRST_TEMPLATE_ID };

/* An exporter that reconnects at once finds its templates still in place. */
#define UNUSED_TEMPLATE_LINGER ((mono_ms)500)

static uint64_t id_key(const struct out_domain *domain, uint16_t id)
{
    return (uint64_t)domain->id << 16 | id;
}

/* What was stored under an ID must keep it, whatever other sessions have done with it since. */
static bool take_id(struct out_template *format, uint16_t id)
{
    const struct output *output = format->domain->output;
    struct template_ids *shared = output->settings->template_ids;
    if (id < FIRST_TEMPLATE_ID || domain_template(format->domain, id) ||
        (id == SPOOL_SEAL_ID && output->spool))
        return false;
    format->id = id;
    format->id_key = id_key(format->domain, id);
    format->shares_id = shared && template_ids_acquire(shared, format->id_key, format->layout);
    return format->shares_id || !shared || output->restoring;
}

/* Fresh IDs come from the top, away from those that exporters will want. */
static bool choose_id(struct out_template *format)
{
    bool taken = take_id(format, (uint16_t)format->key.wanted_id);
    for (size_t tries = 0; !taken && tries <= UINT16_MAX; tries++)
        taken = take_id(format, --format->domain->last_fresh_id);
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
    return sizeof(struct out_template) + layout_memory(layout) * (output->settings->netflow9 ? 4 : 1);
}

static struct out_template *template_new(struct out_domain *domain, struct layout *layout,
                                         struct template_key key)
{
    struct output *output = domain->output;
    if (domain->template_count >= TEMPLATE_IDS ||
        !account_has_room(domain->account, template_cost(output, layout)))
        return NULL;
    struct netflow9_form netflow9 = {0};
    struct out_template *format = malloc(sizeof *format);
    if (!format ||
        (output->settings->netflow9 && !netflow9_form_make(&netflow9, layout, domain->source.len))) {
        free(format);
        return NULL;
    }
    bool essential = is_essential(layout);
    *format = (struct out_template){
        .domain = domain,
        .layout = layout,
        .essential = essential,
        .repeated = essential || layout_describes_types(layout) ||
                    (layout->scope_count && layout_find(layout, IE_templateId) >= 0),
        .state = TEMPLATE_RESTING,
        .wire_size =
            netflow9.recipe ? netflow9_template_size(netflow9.recipe->to) : template_record_size(layout),
        .netflow9 = netflow9,
        .key = key,
    };
    if (!choose_id(format)) {
        recipe_free(netflow9.recipe);
        free(format);
        return NULL;
    }
    layout_ref(layout);
    list_init(&format->cached);
    list_init(&format->described_by);
    table_insert(&output->templates, &format->by_key, &format->key, sizeof format->key);
    table_insert(&output->template_ids, &format->by_id, &format->id_key, sizeof format->id_key);
    domain->template_count++;
    domain->largest_template = size_max(domain->largest_template, format->wire_size);
    domain->account->bytes += template_cost(output, layout);
    return format;
}

static void template_free(struct out_template *format)
{
    struct out_domain *domain = format->domain;
    cache_forget(format);
    if (format->shares_id)
        template_ids_release(domain->output->settings->template_ids, format->id_key);
    domain->template_count--;
    domain->account->bytes -= template_cost(domain->output, format->layout);
    table_remove(&domain->output->templates, &format->by_key);
    table_remove(&domain->output->template_ids, &format->by_id);
    list_remove(&format->node);
    list_remove(&format->state_node);
    recipe_free(format->netflow9.recipe);
    layout_unref(format->layout);
    free(format);
}

struct out_template *out_template_acquire(struct out_domain *domain, struct layout *layout,
                                          uint16_t wanted_id, uint64_t metadata)
{
    struct output *output = domain->output;
    struct template_key key = {layout_hash(layout, output->seed) ^ metadata, domain->id, wanted_id};
    struct out_template *format = TABLE_FIND(&output->templates, &key, struct out_template, by_key);
    if ((!format || !layout_equal(format->layout, layout)) && !(format = template_new(domain, layout, key)))
        return NULL;
    if (format->state == TEMPLATE_RESTING) {
        output->changes++;
        format->serial = ++domain->last_serial;
        list_append(&domain->templates, &format->node);
    }
    format->state = TEMPLATE_IN_USE;
    list_remove(&format->state_node);
    return out_template_ref(format);
}

struct out_template *out_template_acquire_fields(struct out_domain *domain, const struct field *fields,
                                                 size_t count, size_t scope_count, uint16_t wanted_id)
{
    struct layout *layout = layout_of(fields, count, scope_count);
    struct out_template *format = layout ? out_template_acquire(domain, layout, wanted_id, 0) : NULL;
    layout_unref(layout);
    return format;
}

/* An ID is given out again only once the disk queue has none of its old records, so the later layout is
 * right. */
void template_restore(struct out_domain *domain, uint16_t id, struct layout *layout)
{
    struct out_template *format = domain_template(domain, id);
    if (format && layout_equal(format->layout, layout))
        return;
    if (format)
        template_free(format);
    domain->output->restoring = true;
    out_template_release(out_template_acquire(domain, layout, id, 0));
    domain->output->restoring = false;
}

struct out_template *out_template_ref(struct out_template *format)
{
    format->references++;
    return format;
}

/* Options describe their domain's flows; an origin describes its other options too. */
static uint64_t described_mark(const struct out_template *format)
{
    bool is_origin = format->essential && layout_find(format->layout, IE_originalObservationDomainId) >= 0;
    return is_origin ? format->domain->record_mark : format->domain->flow_mark;
}

void out_template_release(struct out_template *format)
{
    if (!format || --format->references)
        return;
    struct output *output = format->domain->output;
    format->state = TEMPLATE_UNUSED;
    format->since = 0;
    format->queue_mark = queue_mark(&output->queue);
    format->described_mark = described_mark(format);
    format->spool_mark = output->spool ? spool_mark(output->spool) : 0;
    list_append(&output->unused_templates, &format->state_node);
}

const struct layout *out_template_layout(const struct out_template *format)
{
    return format->layout;
}

uint16_t out_template_id(const struct out_template *format)
{
    return format->id;
}

struct out_domain *out_template_domain(const struct out_template *format)
{
    return format->domain;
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
    const struct out_template *format = domain_template(domain, id);
    return format ? format->layout : NULL;
}

struct layout_source out_domain_layouts(struct out_domain *domain)
{
    return (struct layout_source){find_layout, domain};
}

bool out_template_is_essential(const struct out_template *format)
{
    return format->essential;
}

static void withdraw(struct out_template *format)
{
    struct output *output = format->domain->output;
    bool must_rest = false;
    for (size_t i = 0; i < output->collector_count; i++) {
        if (output->collectors[i].settings.reliable && !output->settings->netflow9)
            compose_withdrawal(&output->collectors[i], format);
        else
            must_rest = true;
    }
    if (!must_rest) {
        template_free(format);
        return;
    }
    cache_forget(format);
    format->state = TEMPLATE_RESTING;
    format->since = output->now.mono;
    list_remove(&format->node);
    list_append(&output->resting_templates, &format->state_node);
}

static bool has_passed(const struct out_template *format, uint64_t mark)
{
    const struct output *output = format->domain->output;
    return queue_has_passed(&output->queue, mark) &&
           (!output->spool || spool_has_passed(output->spool, format->spool_mark));
}

bool template_is_spent(const struct out_template *format)
{
    /* Records on disk get their mark only when they are read. */
    return format->state == TEMPLATE_UNUSED &&
           has_passed(format, format->spool_mark ? described_mark(format) : format->described_mark);
}

void templates_tick(struct output *output)
{
    mono_ms now = output->now.mono;
    LIST_EACH (format, &output->unused_templates, struct out_template, state_node)
        if (has_lasted(&format->since, UNUSED_TEMPLATE_LINGER, now) && has_passed(format, format->queue_mark))
            withdraw(format);

    /* RFC 7011 8.4: over UDP an ID may be reused after three refresh intervals. */
    LIST_EACH (format, &output->resting_templates, struct out_template, state_node) {
        if (!has_lasted(&format->since, 3 * output->settings->refresh_interval, now))
            break;
        template_free(format);
    }
}

void templates_free(struct output *output)
{
    LIST_EACH (format, &output->unused_templates, struct out_template, state_node)
        template_free(format);
    LIST_EACH (format, &output->resting_templates, struct out_template, state_node)
        template_free(format);
    table_free(&output->templates);
    table_free(&output->template_ids);
    table_free(&output->cache);
}
