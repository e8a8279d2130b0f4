/* An output's domains and templates, and the life of their IDs. */
#include "weir/egress/state.h"

#include "weir/wire/template_record.h"

#include <stdlib.h>

enum { TEMPLATE_IDS = 65536 - FIRST_TEMPLATE_ID, BYTES_PER_ACCOUNT = 32 << 20, IDLE_DOMAINS_MAX = 16384 };

/* An exporter that reconnects at once finds its templates still in place. */
#define UNUSED_TEMPLATE_LINGER ((mono_ms)500)

/* An exporter that comes back finds its sequence numbers going on. */
#define IDLE_DOMAIN_LIFETIME SECONDS(7200)

void domain_make_due(struct out_domain *domain)
{
    domain->refresh_due = 0;
    list_prepend(&domain->output->refresh_order, &domain->refresh_node);
}

static size_t domain_cost(const struct output *output)
{
    return sizeof(struct out_domain) + output->collector_count * sizeof(struct domain_session);
}

static struct out_domain *domain_new(struct output *output, uint32_t id, const struct ip_address *address)
{
    struct account *account = TABLE_FIND(&output->accounts, address, struct account, entry);
    if (account && account->bytes + domain_cost(output) > BYTES_PER_ACCOUNT)
        return NULL;
    struct out_domain *domain = calloc(1, domain_cost(output));
    if (!domain || (!account && !(account = calloc(1, sizeof *account)))) {
        free(domain);
        return NULL;
    }
    if (!account->bytes) {
        account->address = *address;
        table_insert(&output->accounts, &account->entry, &account->address, sizeof *address);
    }
    account->bytes += domain_cost(output);
    domain->account = account;
    domain->output = output;
    domain->id = id;
    domain->lane = output->next_lane++;
    list_init(&domain->templates);
    list_init(&domain->cached);
    list_init(&domain->missed);
    domain_make_due(domain);
    table_insert(&output->domains, &domain->entry, &domain->id, sizeof domain->id);
    return domain;
}

static void domain_free(struct out_domain *domain)
{
    struct output *output = domain->output;
    if (output->settings->unique_domains && domain->id)
        registry_release(output->registry, domain->id);
    if ((domain->account->bytes -= domain_cost(output)) == 0) {
        table_remove(&output->accounts, &domain->account->entry);
        free(domain->account);
    }
    output->idle_count--;
    table_remove(&output->domains, &domain->entry);
    list_remove(&domain->refresh_node);
    list_remove(&domain->idle_node);
    free(domain);
}

/* RFC 7119 names the origin with 403 to 405. Collectors read only 130 and 131, so it has both. */
static void add_origin_record(struct out_domain *domain, const struct origin *origin)
{
    uint16_t width = origin->shown_address.len;
    const struct field fields[] = {
        {.element = IE_observationDomainId, .length = 4},
        {.element = width == 4 ? IE_originalExporterIPv4Address : IE_originalExporterIPv6Address,
         .length = width},
        {.element = IE_originalObservationDomainId, .length = 4},
        {.element = width == 4 ? IE_exporterIPv4Address : IE_exporterIPv6Address, .length = width},
    };
    struct layout *layout = layout_of(fields, COUNT_OF(fields), 1);
    struct out_template *format = layout ? out_template_acquire(domain, layout, UINT16_MAX) : NULL;
    layout_unref(layout);
    domain->origin_template = format;
    if (!format || !list_empty(&format->cached))
        return;
    uint8_t record[4 + 16 + 4 + 16];
    store_u32(record, domain->id);
    memcpy(record + 4, origin->shown_address.bytes, width);
    store_u32(record + 4 + width, origin->shown_domain);
    memcpy(record + 8 + width, origin->shown_address.bytes, width);
    cache_put(format, (struct bytes){record, format->layout->min_length}, 0, CACHE_OWN);
    domain_make_due(domain);
}

static bool is_mapped(const struct output *output, const struct origin *origin)
{
    return output->settings->unique_domains && (origin->address.len || origin->domain);
}

struct out_domain *out_domain_acquire(struct output *output, const struct origin *origin)
{
    bool unique = is_mapped(output, origin);
    uint32_t id = unique ? registry_acquire(output->registry, origin) : origin->shown_domain;
    if (unique && !id)
        return NULL;
    struct out_domain *known = TABLE_FIND(&output->domains, &id, struct out_domain, entry);
    struct out_domain *domain = known ? known : domain_new(output, id, &origin->address);
    if (unique && (known || !domain))
        registry_release(output->registry, id);
    if (!domain || domain->users++)
        return domain;
    output->idle_count -= list_linked(&domain->idle_node);
    list_remove(&domain->idle_node);
    if (unique && origin->address.len)
        add_origin_record(domain, origin);
    return domain;
}

void out_domain_release(struct out_domain *domain)
{
    if (!domain || --domain->users)
        return;
    out_template_release(domain->origin_template);
    domain->origin_template = NULL;
    domain->idle_since = 0;
    list_append(&domain->output->idle_domains, &domain->idle_node);
    domain->output->idle_count++;
}

uint32_t out_domain_id(const struct out_domain *domain)
{
    return domain->id;
}

uint32_t output_map_domain(const struct output *output, const struct origin *origin)
{
    return is_mapped(output, origin) ? registry_peek(output->registry, origin) : origin->shown_domain;
}

static uint64_t id_key(const struct out_domain *domain, uint16_t id)
{
    return (uint64_t)domain->id << 16 | id;
}

/* Fresh IDs come from the top, away from those that exporters will want. */
static uint16_t choose_id(struct out_domain *domain, uint16_t id)
{
    for (;;) {
        uint64_t key = id_key(domain, id);
        if (id >= FIRST_TEMPLATE_ID &&
            !TABLE_FIND(&domain->output->template_ids, &key, struct out_template, by_id))
            return id;
        id = --domain->last_fresh_id;
    }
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

static size_t template_cost(const struct layout *layout)
{
    return sizeof(struct out_template) + layout_memory(layout);
}

static struct out_template *template_new(struct out_domain *domain, struct layout *layout,
                                         struct template_key key)
{
    struct output *output = domain->output;
    if (domain->template_count >= TEMPLATE_IDS ||
        domain->account->bytes + template_cost(layout) > BYTES_PER_ACCOUNT)
        return NULL;
    struct out_template *format = malloc(sizeof *format);
    if (!format)
        return NULL;
    *format = (struct out_template){
        .domain = domain,
        .layout = layout_ref(layout),
        .id = choose_id(domain, (uint16_t)key.wanted_id),
        .essential = is_essential(layout),
        .state = TEMPLATE_RESTING,
        .wire_size = template_record_size(layout),
        .key = key,
    };
    format->id_key = id_key(domain, format->id);
    list_init(&format->cached);
    list_init(&format->described_by);
    table_insert(&output->templates, &format->by_key, &format->key, sizeof format->key);
    table_insert(&output->template_ids, &format->by_id, &format->id_key, sizeof format->id_key);
    domain->template_count++;
    domain->account->bytes += template_cost(layout);
    return format;
}

static void template_free(struct out_template *format)
{
    struct out_domain *domain = format->domain;
    cache_forget(format);
    domain->template_count--;
    domain->account->bytes -= template_cost(format->layout);
    table_remove(&domain->output->templates, &format->by_key);
    table_remove(&domain->output->template_ids, &format->by_id);
    list_remove(&format->node);
    list_remove(&format->state_node);
    layout_unref(format->layout);
    free(format);
}

struct out_template *out_template_acquire(struct out_domain *domain, struct layout *layout,
                                          uint16_t wanted_id)
{
    struct output *output = domain->output;
    struct template_key key = {layout_hash(layout, output->seed), domain->id, wanted_id};
    struct out_template *format = TABLE_FIND(&output->templates, &key, struct out_template, by_key);
    if ((!format || !layout_equal(format->layout, layout)) && !(format = template_new(domain, layout, key)))
        return NULL;
    if (format->state == TEMPLATE_RESTING) {
        format->serial = ++domain->last_serial;
        list_append(&domain->templates, &format->node);
    }
    format->state = TEMPLATE_IN_USE;
    list_remove(&format->state_node);
    return out_template_ref(format);
}

struct out_template *out_template_ref(struct out_template *format)
{
    format->references++;
    return format;
}

void out_template_release(struct out_template *format)
{
    if (!format || --format->references)
        return;
    struct output *output = format->domain->output;
    format->state = TEMPLATE_UNUSED;
    format->since = 0;
    format->queue_mark = queue_mark(&output->queue);
    list_append(&output->unused_templates, &format->state_node);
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

const struct layout *out_domain_layout(const struct out_domain *domain, uint16_t id)
{
    const struct out_template *format = domain_template(domain, id);
    return format ? format->layout : NULL;
}

bool out_template_is_essential(const struct out_template *format)
{
    return format->essential;
}

/* Stamps `since` at first sight. */
static bool has_lasted(mono_ms *since, mono_ms duration, mono_ms now)
{
    if (!*since)
        *since = now;
    return now - *since >= duration;
}

static void withdraw(struct out_template *format)
{
    struct output *output = format->domain->output;
    bool must_rest = false;
    for (size_t i = 0; i < output->collector_count; i++) {
        if (output->collectors[i].settings.reliable)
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

void catalog_tick(struct output *output)
{
    mono_ms now = output->now.mono;
    LIST_EACH (format, &output->unused_templates, struct out_template, state_node)
        if (has_lasted(&format->since, UNUSED_TEMPLATE_LINGER, now) &&
            queue_has_passed(&output->queue, format->queue_mark))
            withdraw(format);
    /* RFC 7011 8.4: over UDP an ID may be reused after three refresh intervals. */
    LIST_EACH (format, &output->resting_templates, struct out_template, state_node) {
        if (!has_lasted(&format->since, 3 * output->settings->refresh_interval, now))
            break;
        template_free(format);
    }
    LIST_EACH (domain, &output->idle_domains, struct out_domain, idle_node) {
        bool old = has_lasted(&domain->idle_since, IDLE_DOMAIN_LIFETIME, now);
        if (!domain->template_count && (old || output->idle_count > IDLE_DOMAINS_MAX))
            domain_free(domain);
    }
}

void catalog_free(struct output *output)
{
    LIST_EACH (format, &output->unused_templates, struct out_template, state_node)
        template_free(format);
    LIST_EACH (format, &output->resting_templates, struct out_template, state_node)
        template_free(format);
    LIST_EACH (domain, &output->idle_domains, struct out_domain, idle_node)
        domain_free(domain);
    table_free(&output->accounts);
    table_free(&output->domains);
    table_free(&output->templates);
    table_free(&output->template_ids);
    table_free(&output->cache);
}
