/* An output's domains and templates, and the life of their IDs. */
#include "weir/egress/spool.h"
#include "weir/egress/state.h"

#include "weir/wire/template_record.h"
#include "weir/wire/type_record.h"

#include <stdlib.h>

enum { TEMPLATE_IDS = 65535 - FIRST_TEMPLATE_ID, BYTES_PER_ACCOUNT = 32 << 20, IDLE_DOMAINS_MAX = 16384 };

/* An exporter that reconnects at once finds its templates still in place. */
#define UNUSED_TEMPLATE_LINGER ((mono_ms)500)

/* An exporter that comes back finds its sequence numbers going on. */
#define IDLE_DOMAIN_LIFETIME SECONDS(7200)

void domain_make_due(struct out_domain *domain)
{
    domain->refresh_due = 0;
    list_prepend(&domain->collector->refresh_order, &domain->refresh_node);
}

static size_t domain_cost(const struct output *output)
{
    return sizeof(struct out_domain) + output->collector_count * sizeof(struct domain_session);
}

bool catalog_widen(struct output *output, size_t collector_count)
{
    LIST_EACH (domain, &output->domain_list, struct out_domain, node) {
        struct domain_session *wider = reallocarray(domain->sessions, collector_count, sizeof *wider);
        if (!wider)
            return false;
        memset(wider + output->collector_count, 0,
               (collector_count - output->collector_count) * sizeof *wider);
        domain->sessions = wider;
    }
    return true;
}

static void choose_source(struct out_domain *domain)
{
    struct output *output = domain->output;
    const struct sender_addresses *source = &output->settings->source;
    const struct origin *origin = &domain->claim.origin;
    if (source->kind == SOURCE_EXPORTERS)
        domain->source = origin->shown_address;
    if (source->kind != SOURCE_PREFIX || !origin->address.len)
        return;

    struct claim claim = claim_of(&(struct origin){origin->address, origin->shown_address, 0, 0},
                                  output->settings->domain_key);
    uint32_t place = domain->source_place = registry_acquire(source->places, &claim);
    domain->source = source->prefix;
    uint8_t *end = domain->source.bytes + domain->source.len - 4;
    store_u32(end, load_u32(end) | (place ? place : registry_peek(source->places, &claim)));
    if (!place)
        log_limited(&output->source_log, output->now.mono, LOG_LEVEL_WARN, output->settings->name,
                    "its prefix has no address left (source), so exporter %s shares %s",
                    ip_label(&origin->address).text, ip_label(&domain->source).text);
    else
        log_limited(&output->source_log, output->now.mono, LOG_LEVEL_INFO, output->settings->name,
                    "exporter %s, domain %u, is sent from %s", ip_label(&origin->address).text,
                    origin->domain, ip_label(&domain->source).text);
}

static struct out_domain *domain_new(struct output *output, uint32_t id, uint32_t shown_id,
                                     const struct claim *claim)
{
    const struct ip_address *address = &claim->origin.address;
    struct account *account = TABLE_FIND(&output->accounts, address, struct account, entry);
    if (account && account->bytes + domain_cost(output) > BYTES_PER_ACCOUNT)
        return NULL;
    struct out_domain *domain = calloc(1, sizeof *domain);
    struct domain_session *sessions = calloc(output->collector_count, sizeof *sessions);
    if (!domain || !sessions || (!account && !(account = calloc(1, sizeof *account)))) {
        free(sessions);
        free(domain);
        return NULL;
    }
    if (!account->bytes) {
        account->address = *address;
        table_insert(&output->accounts, &account->entry, &account->address, sizeof *address);
    }
    account->bytes += domain->cost = domain_cost(output);
    domain->sessions = sessions;
    domain->account = account;
    domain->output = output;
    domain->claim = *claim;
    domain->id = id;
    domain->shown_id = shown_id;
    domain->collector = choice_for(output, domain);
    choose_source(domain);
    list_append(&output->domain_list, &domain->node);
    domain->lane = output->next_lane++;
    list_init(&domain->templates);
    list_init(&domain->cached);
    list_init(&domain->missed);
    domain_make_due(domain);
    table_insert(&output->domains, &domain->entry, &domain->id, sizeof domain->id);
    return domain;
}

bool domain_charge(struct out_domain *domain, size_t bytes)
{
    if (domain->account->bytes + bytes > BYTES_PER_ACCOUNT)
        return false;
    domain->account->bytes += bytes;
    domain->cost += bytes;
    return true;
}

static void domain_free(struct out_domain *domain)
{
    struct output *output = domain->output;
    if (domain->registered)
        registry_release(output->registry, domain->id);
    if (domain->source_place)
        registry_release(output->settings->source.places, domain->source_place);
    if ((domain->account->bytes -= domain->cost) == 0) {
        table_remove(&output->accounts, &domain->account->entry);
        free(domain->account);
    }
    output->idle_count--;
    table_remove(&output->domains, &domain->entry);
    list_remove(&domain->node);
    list_remove(&domain->loss_node);
    list_remove(&domain->refresh_node);
    list_remove(&domain->idle_node);
    buffer_free(&domain->recap.entries);
    dictionary_free(&domain->types);
    free(domain->sessions);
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
    struct out_template *format =
        out_template_acquire_fields(domain, fields, COUNT_OF(fields), 1, UINT16_MAX);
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

/* For a domain that was restored without it. */
static void learn_origin(struct out_domain *domain, const struct claim *claim, uint32_t shown_id)
{
    domain->claim = *claim;
    domain->shown_id = shown_id;
    choose_source(domain);
}

/* Exporters that are told apart by a source address or a key need domains of their own, whatever IDs those
 * show. */
static bool is_mapped(const struct output *output, const struct origin *origin)
{
    const struct output_settings *settings = output->settings;
    return (settings->unique_domains || settings->exporters_apart || settings->source.kind != SOURCE_ONE) &&
           (origin->address.len || origin->domain);
}

struct out_domain *out_domain_acquire(struct output *output, const struct origin *origin)
{
    bool mapped = is_mapped(output, origin), unique = mapped && output->settings->unique_domains;
    struct claim claim = mapped ? claim_of(origin, output->settings->domain_key) : (struct claim){*origin, 0};
    uint32_t id = mapped ? registry_acquire(output->registry, &claim) : origin->shown_domain;
    if (mapped && !id)
        return NULL;
    struct out_domain *domain = TABLE_FIND(&output->domains, &id, struct out_domain, entry);
    if (!domain)
        domain = domain_new(output, id, unique ? id : origin->shown_domain, &claim);
    else if (origin->address.len && !domain->claim.origin.address.len && id)
        learn_origin(domain, &claim, unique ? id : origin->shown_domain);
    if (mapped && (!domain || domain->registered))
        registry_release(output->registry, id);
    else if (mapped)
        domain->registered = true;
    if (!domain || domain->users++)
        return domain;
    output->idle_count -= list_linked(&domain->idle_node);
    list_remove(&domain->idle_node);
    if (unique && origin->address.len)
        add_origin_record(domain, origin);
    return domain;
}

static void make_idle(struct out_domain *domain)
{
    domain->idle_since = 0;
    list_append(&domain->output->idle_domains, &domain->idle_node);
    domain->output->idle_count++;
}

void out_domain_release(struct out_domain *domain)
{
    if (!domain || --domain->users)
        return;
    out_template_release(domain->origin_template);
    out_template_release(domain->loss_template);
    domain->origin_template = domain->loss_template = NULL;
    make_idle(domain);
}

struct out_domain *domain_restore(struct output *output, uint32_t id, uint32_t shown_id,
                                  const struct claim *claim)
{
    struct out_domain *domain = TABLE_FIND(&output->domains, &id, struct out_domain, entry);
    if (domain || !(domain = domain_new(output, id, shown_id, claim ? claim : &(struct claim){0})))
        return domain;
    domain->registered = claim && claim->hash && registry_reclaim(output->registry, claim, id);
    make_idle(domain);
    return domain;
}

uint32_t out_domain_id(const struct out_domain *domain)
{
    return domain->shown_id;
}

uint32_t *out_domain_own_rate(struct out_domain *domain)
{
    return &domain->own_rate;
}

uint32_t output_map_domain(const struct output *output, const struct origin *origin)
{
    if (!is_mapped(output, origin) || !output->settings->unique_domains)
        return origin->shown_domain;
    struct claim claim = claim_of(origin, output->settings->domain_key);
    return registry_peek(output->registry, &claim);
}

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
        domain->account->bytes + template_cost(output, layout) > BYTES_PER_ACCOUNT)
        return NULL;
    struct netflow9_form netflow9 = {0};
    struct out_template *format = malloc(sizeof *format);
    if (!format ||
        (output->settings->netflow9 && !netflow9_form_make(&netflow9, layout, domain->source.len))) {
        free(format);
        return NULL;
    }
    *format = (struct out_template){
        .domain = domain,
        .layout = layout,
        .essential = is_essential(layout),
        .repeated = is_essential(layout) || layout_describes_types(layout) ||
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

void catalog_tick(struct output *output)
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
