/* Maps origins to an output's domains, gives each its ID and source address, and frees it some time after its
 * last use. */
#include "egress/ids/domains.h"

#include "egress/collector/selection.h"
#include "egress/format/message_rate.h"
#include "egress/format/repeated_options.h"
#include "egress/ids/expiry.h"
#include "egress/ids/exporter_usage.h"
#include "egress/ids/options_cache.h"
#include "egress/ids/templates.h"
#include "egress/output_state.h"

#include <assert.h>
#include <stdlib.h>

enum { IDLE_DOMAINS_MAX = 16384 };

/* An unused domain stays this long, so that its sequence numbers continue if the exporter comes back. */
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

bool domains_grow_sessions(struct output *output, size_t collector_count)
{
    assert(collector_count > output->collector_count);
    LIST_EACH (domain, &output->domain_list, struct out_domain, node) {
        struct domain_session *sessions = reallocarray(domain->sessions, collector_count, sizeof *sessions);
        if (!sessions)
            return false;
        memset(sessions + output->collector_count, 0,
               (collector_count - output->collector_count) * sizeof *sessions);
        domain->sessions = sessions;
    }
    return true;
}

/* Sets the address that the domain is sent from. All domains of one exporter get the same address in a
 * prefix. */
static void choose_source(struct out_domain *domain)
{
    struct output *output = domain->output;
    const struct source_addresses *source = &output->settings->source;
    const struct origin *origin = &domain->request.origin;
    if (source->kind == SOURCE_EXPORTERS)
        domain->source = origin->shown_address;
    if (source->kind != SOURCE_PREFIX || !origin->address.len)
        return;

    struct id_request request = id_request_of(&(struct origin){origin->address, origin->shown_address, 0, 0},
                                              output->settings->domain_key);
    uint32_t number = domain->source_number = registry_acquire(source->source_numbers, &request);
    domain->source = source->prefix;
    uint8_t *end = domain->source.bytes + domain->source.len - 4;
    store_u32(end, load_u32(end) | (number ? number : registry_peek(source->source_numbers, &request)));
    if (!number)
        log_limited(&output->source_log, output->now.mono, LOG_LEVEL_WARN, output->settings->name,
                    "its prefix has no address left (source), so exporter %s shares %s",
                    ip_label(&origin->address).text, ip_label(&domain->source).text);
    else
        log_limited(&output->source_log, output->now.mono, LOG_LEVEL_INFO, output->settings->name,
                    "exporter %s, domain %u, is sent from %s", ip_label(&origin->address).text,
                    origin->domain, ip_label(&domain->source).text);
}

/* A collector may still have the statements from before the restart, or may be new. So they are stale until
 * the exporter repeats them. */
static void restore_stated_rates(struct out_domain *domain)
{
    const struct output_settings *settings = domain->output->settings;
    struct stated_rates *stated = &domain->stated_rates;
    struct buffer statements = {0};
    unsigned marks = rate_marks_get(settings->rate_marks, settings->name_hash, domain->id, &statements);
    stated->has_own_rate = marks & RATE_MARK_OWN_RATE;
    stated->in_records = marks & RATE_MARK_IN_RECORDS || statements.failed;
    BUFFER_EACH (each, &statements, struct rate_statement) {
        each->stale = true;
        each->owner = NULL;
        each->last_arrival = ++stated->arrivals;
        if (!out_domain_charge(domain, 2 * sizeof *each) || !rate_table_add(&stated->table, each))
            stated->in_records = true;
    }
    buffer_free(&statements);
}

static struct out_domain *domain_new(struct output *output, uint32_t id, uint32_t shown_id,
                                     const struct id_request *request)
{
    const struct ip_address *address = &request->origin.address;
    struct exporter_usage *usage =
        TABLE_FIND(&output->exporter_usages, address, struct exporter_usage, entry);
    if (usage && !exporter_usage_has_room(usage, domain_cost(output)))
        return NULL;
    struct out_domain *domain = calloc(1, sizeof *domain);
    struct domain_session *sessions = calloc(output->collector_count, sizeof *sessions);
    if (!domain || !sessions || (!usage && !(usage = calloc(1, sizeof *usage)))) {
        free(sessions);
        free(domain);
        return NULL;
    }
    if (!usage->bytes) {
        usage->address = *address;
        table_insert(&output->exporter_usages, &usage->entry, &usage->address, sizeof *address);
    }
    usage->bytes += domain->cost = domain_cost(output);
    domain->sessions = sessions;
    domain->usage = usage;
    domain->output = output;
    domain->request = *request;
    domain->id = id;
    domain->shown_id = shown_id;
    domain->collector = selection_for(output, domain);
    if (output->settings->rate_marks)
        restore_stated_rates(domain);
    choose_source(domain);
    list_append(&output->domain_list, &domain->node);
    domain->stream_key = output->next_stream_key++;
    list_init(&domain->templates);
    list_init(&domain->cached);
    list_init(&domain->missed);
    domain_make_due(domain);
    table_insert(&output->domains, &domain->entry, &domain->id, sizeof domain->id);
    return domain;
}

bool out_domain_charge(struct out_domain *domain, size_t bytes)
{
    if (!exporter_usage_has_room(domain->usage, bytes))
        return false;
    domain->usage->bytes += bytes;
    domain->cost += bytes;
    return true;
}

static void domain_free(struct out_domain *domain)
{
    assert(!domain->users && !domain->template_count);
    struct output *output = domain->output;
    if (domain->registered)
        registry_release(output->registry, domain->id);
    if (domain->source_number)
        registry_release(output->settings->source.source_numbers, domain->source_number);
    if ((domain->usage->bytes -= domain->cost) == 0) {
        table_remove(&output->exporter_usages, &domain->usage->entry);
        free(domain->usage);
    }
    output->idle_count--;
    table_remove(&output->domains, &domain->entry);
    list_remove(&domain->node);
    list_remove(&domain->loss_node);
    list_remove(&domain->refresh_node);
    list_remove(&domain->idle_node);
    repeated_options_free(&domain->repeated_options);
    dictionary_free(&domain->types);
    rate_table_free(&domain->stated_rates.table);
    free(domain->sessions);
    free(domain);
}

/* Caches an options record that tells the collector where the domain comes from. RFC 7119 uses elements 403
 * to 405 for that, but collectors read only 130 and 131, so the record has both. */
static void add_origin_record(struct out_domain *domain)
{
    const struct exporter_domain *origin = &domain->named;
    uint16_t width = origin->address.len;
    const struct field fields[] = {
        {.element = IE_observationDomainId, .length = 4},
        {.element = width == 4 ? IE_originalExporterIPv4Address : IE_originalExporterIPv6Address,
         .length = width},
        {.element = IE_originalObservationDomainId, .length = 4},
        {.element = width == 4 ? IE_exporterIPv4Address : IE_exporterIPv6Address, .length = width},
    };
    struct out_template *out_template =
        out_template_acquire_fields(domain, fields, COUNT_OF(fields), 1, UINT16_MAX);
    domain->origin_template = out_template;
    if (!out_template || !list_empty(&out_template->cached))
        return;
    uint8_t record[4 + 16 + 4 + 16];
    store_u32(record, domain->id);
    memcpy(record + 4, origin->address.bytes, width);
    store_u32(record + 4 + width, origin->domain);
    memcpy(record + 8 + width, origin->address.bytes, width);
    cache_put(out_template, (struct bytes){record, out_template->layout->min_length}, 0, CACHE_OWN);
    domain_make_due(domain);
}

/* Completes a domain that was restored from the disk queue without its origin. */
static void set_origin(struct out_domain *domain, const struct id_request *request, uint32_t shown_id)
{
    domain->request = *request;
    domain->shown_id = shown_id;
    choose_source(domain);
}

/* Returns whether the origin's domain gets its ID from the registry. Exporters that are told apart by a
 * source address or a message key need domains of their own, even if they keep their IDs in the headers. */
static bool is_mapped(const struct output *output, const struct origin *origin)
{
    const struct output_settings *settings = output->settings;
    return (settings->unique_domains || settings->exporters_apart || settings->source.kind != SOURCE_ONE) &&
           (origin->address.len || origin->domain);
}

struct out_domain *out_domain_acquire(struct output *output, const struct origin *origin)
{
    bool mapped = is_mapped(output, origin), unique = mapped && output->settings->unique_domains;
    struct id_request request =
        mapped ? id_request_of(origin, output->settings->domain_key) : (struct id_request){*origin, 0};
    uint32_t id = mapped ? registry_acquire(output->registry, &request) : origin->shown_domain;
    if (mapped && !id)
        return NULL;
    struct out_domain *domain = TABLE_FIND(&output->domains, &id, struct out_domain, entry);
    if (!domain)
        domain = domain_new(output, id, unique ? id : origin->shown_domain, &request);
    else if (origin->address.len && !domain->request.origin.address.len && id)
        set_origin(domain, &request, unique ? id : origin->shown_domain);
    /* A domain holds one reference in the registry, however many users it has. */
    if (mapped && (!domain || domain->registered))
        registry_release(output->registry, id);
    else if (mapped)
        domain->registered = true;
    if (!domain || domain->users++)
        return domain;
    output->idle_count -= list_linked(&domain->idle_node);
    list_remove(&domain->idle_node);
    if (!domain->named.address.len)
        domain->named = (struct exporter_domain){origin->shown_address, origin->shown_domain};
    if (unique && origin->address.len)
        add_origin_record(domain);
    return domain;
}

void out_domain_name_origin(struct out_domain *domain, const struct exporter_domain *origin)
{
    struct out_template *former = domain->origin_template;
    if (!former || !origin->address.len || exporter_domains_equal(origin, &domain->named))
        return;
    domain->named = *origin;
    cache_forget(former);
    add_origin_record(domain);
    out_template_release(former);
}

static void make_idle(struct out_domain *domain)
{
    domain->idle_since = 0;
    list_append(&domain->output->idle_domains, &domain->idle_node);
    domain->output->idle_count++;
}

void out_domain_release(struct out_domain *domain)
{
    assert(!domain || domain->users);
    if (!domain || --domain->users)
        return;
    out_template_release(domain->origin_template);
    out_template_release(domain->loss_template);
    domain->origin_template = domain->loss_template = NULL;
    message_rate_release(domain);
    make_idle(domain);
}

struct out_domain *domain_restore(struct output *output, uint32_t id, uint32_t shown_id,
                                  const struct id_request *request)
{
    struct out_domain *domain = TABLE_FIND(&output->domains, &id, struct out_domain, entry);
    if (domain || !(domain = domain_new(output, id, shown_id, request ? request : &(struct id_request){0})))
        return domain;
    domain->registered = request && request->hash && registry_reclaim(output->registry, request, id);
    make_idle(domain);
    return domain;
}

uint32_t out_domain_id(const struct out_domain *domain)
{
    return domain->shown_id;
}

bool out_domain_is_shared(const struct out_domain *domain)
{
    return domain->users > 1;
}

struct stated_rates *out_domain_stated_rates(struct out_domain *domain)
{
    return &domain->stated_rates;
}

void out_domain_save_stated_rates(struct out_domain *domain, const struct rate_statement *news)
{
    const struct output_settings *settings = domain->output->settings;
    const struct stated_rates *stated = &domain->stated_rates;
    if (settings->rate_marks)
        rate_marks_set(settings->rate_marks, settings->name_hash, domain->id,
                       (stated->has_own_rate ? RATE_MARK_OWN_RATE : 0) |
                           (stated->in_records ? RATE_MARK_IN_RECORDS : 0),
                       news);
}

bool *output_has_system_rate(struct output *output)
{
    return &output->has_system_rate;
}

uint32_t output_map_domain(const struct output *output, const struct origin *origin)
{
    if (!is_mapped(output, origin) || !output->settings->unique_domains)
        return origin->shown_domain;
    struct id_request request = id_request_of(origin, output->settings->domain_key);
    return registry_peek(output->registry, &request);
}

void domains_tick(struct output *output)
{
    LIST_EACH (domain, &output->idle_domains, struct out_domain, idle_node) {
        bool old = has_lasted(&domain->idle_since, IDLE_DOMAIN_LIFETIME, output->now.mono);
        if (!domain->template_count && (old || output->idle_count > IDLE_DOMAINS_MAX))
            domain_free(domain);
    }
}

void domains_free(struct output *output)
{
    LIST_EACH (domain, &output->idle_domains, struct out_domain, idle_node)
        domain_free(domain);
    table_free(&output->exporter_usages);
    table_free(&output->domains);
}
