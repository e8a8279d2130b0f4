/* Keeps what options records say about the flows beside them: boot times, sampling rates and types. */
#include "ingest/context.h"

#include "ingest/session/domain.h"
#include "ingest/session/exporter_host.h"
#include "weir/wire/record/sampling.h"
#include "weir/wire/record/type_record.h"

enum { RATES_PER_HOST = 1024 };

/* Rates are kept by address: a router may send those of the whole system from another port and domain than
 * its flows. */
struct known_rate {
    struct rate_subject {
        uint64_t id;
        uint32_t domain;
        uint16_t version, port;
        uint32_t key;        /* the element that has the ID: a sampler, an interface or a template; or 0 */
        uint32_t everywhere; /* its scope is the whole exporter */
    } subject;
    double rate;
    uint32_t stated_in; /* the domain of its message */
};

/* What ties a rate to its flows, the most telling first. */
static const uint16_t rate_keys[RATE_KEYS] = {IE_samplerId, IE_selectorId, IE_selectionSequenceId,
                                              IE_templateId, IE_ingressInterface};
enum { SAMPLER_KEYS = 3 };

/* A record scoped to another domain of the session speaks of that one. */
static struct in_domain *subject_domain(struct in_domain *domain, const struct layout *layout,
                                        struct bytes record)
{
    int scope = layout_find(layout, IE_observationDomainId);
    struct header named = {.version = (uint16_t)domain->key.version,
                           .domain = (uint32_t)record_number(layout, record, scope)};
    struct in_domain *other = scope >= 0 ? domain_find(domain->session, &named) : NULL;
    return other ? other : domain;
}

static struct known_rate *rates_of(const struct in_domain *domain, size_t *count)
{
    const struct buffer *rates = &domain->session->host->rates;
    *count = rates->len / sizeof(struct known_rate);
    return (struct known_rate *)rates->data;
}

/* The newest comes last. */
static void store_rate(struct in_domain *domain, const struct layout *layout, struct bytes record)
{
    int scope = layout_find(layout, IE_observationDomainId);
    struct known_rate added = {
        {.domain = scope < 0 ? domain->key.id : (uint32_t)record_number(layout, record, scope),
         .version = (uint16_t)domain->key.version,
         .port = domain->session->peer.endpoint.port,
         .everywhere = layout->fields[0].element == IE_exportingProcessId},
        record_rate(layout, record),
        domain->key.id};
    for (size_t i = 0; i < RATE_KEYS && !added.subject.key; i++) {
        int index = layout_find(layout, rate_keys[i]);
        added.subject.key = index < 0 ? 0 : rate_keys[i];
        added.subject.id = record_number(layout, record, index);
    }

    size_t count, at = 0;
    const struct known_rate *known = rates_of(domain, &count);
    while (at < count && memcmp(&known[at].subject, &added.subject, sizeof added.subject) != 0)
        at++;
    struct exporter_host *host = domain->session->host;
    if (added.subject.everywhere &&
        (!host->system_rates || host->system_rates_domain != added.subject.domain)) {
        host->system_rates = host->system_rates ? 2 : 1;
        host->system_rates_domain = added.subject.domain;
    }
    host->lends_rates |= added.subject.domain != added.stated_in;
    struct buffer *rates = &host->rates;
    if (at < count || count == RATES_PER_HOST)
        buffer_cut(rates, (at < count ? at : 0) * sizeof added, sizeof added);
    added.rate = added.rate > 0 ? added.rate : 1;
    buffer_put(rates, &added, sizeof added);
}

void rate_reader_init(struct rate_reader *reader, const struct in_template *in_template,
                      const struct layout *layout)
{
    *reader = (struct rate_reader){
        .in_template = in_template, .layout = layout, .in_record = layout_states_rate(layout)};
    for (size_t i = 0; i < RATE_KEYS; i++)
        reader->fields[i] = rate_keys[i] == IE_templateId ? -1 : layout_find(layout, rate_keys[i]);
}

static bool is_own(const struct rate_subject *subject, const struct in_domain *domain)
{
    return subject->domain == domain->key.id && subject->port == domain->session->peer.endpoint.port;
}

/* How well a known rate fits a flow; 0 if not at all. */
static int fitness(const struct rate_subject *subject, const struct rate_reader *reader)
{
    const struct in_domain *domain = reader->in_template->domain;
    bool own = is_own(subject, domain);
    if (subject->version != domain->key.version || (!own && !subject->everywhere))
        return 0;
    if (subject->key == IE_templateId)
        return own && subject->id == reader->in_template->id ? 7 : 0;
    for (size_t i = 0; i < RATE_KEYS; i++) {
        if (subject->key != rate_keys[i] || reader->fields[i] < 0)
            continue;
        if (subject->id == reader->ids[i])
            return (i < SAMPLER_KEYS ? 8 : 6) + own;
        if (i < SAMPLER_KEYS)
            return 0;
    }
    /* Flows that name no sampler, or another interface, are best guessed to share what rate there is. */
    return (subject->key ? 2 : 4) + own;
}

static struct flow_rate describe(const struct known_rate *known, const struct in_domain *domain)
{
    const struct rate_subject *subject = &known->subject;
    bool by_sampler = subject->key == IE_samplerId || subject->key == IE_selectorId;
    return (struct flow_rate){.rate = known->rate,
                              .borrowed =
                                  subject->domain != domain->key.id || known->stated_in != domain->key.id,
                              .sampler_element = by_sampler ? subject->key : 0,
                              .sampler = by_sampler ? subject->id : 0};
}

bool rates_may_be_borrowed(const struct in_domain *domain)
{
    const struct exporter_host *host = domain->session->host;
    return host->lends_rates || host->system_rates > 1 ||
           (host->system_rates && host->system_rates_domain != domain->key.id);
}

struct flow_rate rate_read(struct rate_reader *reader, struct bytes record)
{
    double stated = reader->in_record ? record_rate(reader->layout, record) : 0;
    if (stated > 0)
        return (struct flow_rate){.rate = stated};
    uint64_t ids[RATE_KEYS];
    for (size_t i = 0; i < RATE_KEYS; i++)
        ids[i] = record_number(reader->layout, record, reader->fields[i]);
    if (reader->last.rate > 0 && memcmp(ids, reader->ids, sizeof ids) == 0)
        return reader->last;

    memcpy(reader->ids, ids, sizeof ids);
    reader->last = (struct flow_rate){.rate = 1, .missing = ids[0] || ids[1] || ids[2]};
    size_t count;
    const struct known_rate *known = rates_of(reader->in_template->domain, &count);
    int best = 1;
    for (size_t i = 0; i < count; i++) {
        int fit = fitness(&known[i].subject, reader);
        if (fit >= best)
            reader->last = describe(&known[i], reader->in_template->domain);
        best = fit > best ? fit : best;
    }
    return reader->last;
}

static bool charge_type(void *domain, size_t bytes)
{
    return domain_charge_type(domain, bytes);
}

void context_read_options(struct in_domain *domain, const struct batch *batch)
{
    const struct layout *layout = batch->layout;
    int boot =
        domain->protocol->boot_time_in_options ? layout_find(layout, IE_systemInitTimeMilliseconds) : -1;
    bool rates = layout_states_rate(layout);
    bool types = layout_describes_types(layout);
    for (size_t i = 0; i < batch->count; i++) {
        struct bytes record = batch_record(batch, i);
        if (record_number(layout, record, boot))
            subject_domain(domain, layout, record)->boot_ms = record_number(layout, record, boot);
        if (rates)
            store_rate(domain, layout, record);
        if (types &&
            type_record_learn(&domain->types, layout, record, (struct type_budget){charge_type, domain})) {
            domain->types_changed = true;
            domain->type_changes++;
        }
    }
}
