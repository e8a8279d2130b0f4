/* What options records say about the flows beside them: boot times, sampling rates and types. */
#include "weir/ingest/state.h"

#include "weir/wire/sampling.h"
#include "weir/wire/value.h"

enum { RATES_PER_SOURCE = 1024, TYPES_PER_DOMAIN = 2048 };

/* Rates are kept by address: a router may send its options from another port and domain than its flows. */
struct known_rate {
    uint32_t domain;
    bool everywhere; /* its scope is the whole exporter */
    bool by_sampler, by_interface;
    uint64_t id;
    double rate;
};

static uint64_t number_in(const struct layout *layout, struct bytes record, int index)
{
    return index < 0 ? 0 : load_uint(record_field(layout, record, (size_t)index));
}

/* A record scoped to another domain of the session speaks of that one. */
static struct in_domain *subject_domain(struct in_domain *domain, const struct layout *layout,
                                        struct bytes record)
{
    int scope = layout_find(layout, IE_observationDomainId);
    struct header named = {.version = (uint16_t)domain->key.version,
                           .domain = (uint32_t)number_in(layout, record, scope)};
    struct in_domain *other = scope >= 0 ? domain_find(domain->session, &named) : NULL;
    return other ? other : domain;
}

static int sampler_field(const struct layout *layout)
{
    int index = layout_find(layout, IE_samplerId);
    return index >= 0 ? index : layout_find(layout, IE_selectorId);
}

static struct known_rate *rates_of(const struct in_domain *domain, size_t *count)
{
    const struct buffer *rates = &domain->session->source->rates;
    *count = rates->len / sizeof(struct known_rate);
    return (struct known_rate *)rates->data;
}

/* The newest comes last. */
static void learn_rate(struct in_domain *domain, const struct layout *layout, struct bytes record)
{
    int sampler = sampler_field(layout), interface = layout_find(layout, IE_ingressInterface);
    struct known_rate news = {
        .domain = subject_domain(domain, layout, record)->key.id,
        .everywhere = layout->fields[0].element == IE_exportingProcessId,
        .by_sampler = sampler >= 0,
        .by_interface = sampler < 0 && interface >= 0,
        .id = number_in(layout, record, sampler >= 0 ? sampler : interface),
        .rate = record_rate(layout, record),
    };
    size_t count, at = 0;
    const struct known_rate *known = rates_of(domain, &count);
    while (at < count && (known[at].domain != news.domain || known[at].by_sampler != news.by_sampler ||
                          known[at].by_interface != news.by_interface || known[at].id != news.id))
        at++;
    struct buffer *rates = &domain->session->source->rates;
    if (at < count || count == RATES_PER_SOURCE)
        buffer_cut(rates, (at < count ? at : 0) * sizeof news, sizeof news);
    news.rate = news.rate > 0 ? news.rate : 1;
    buffer_put(rates, &news, sizeof news);
}

void rate_reader_init(struct rate_reader *reader, const struct in_domain *domain, const struct layout *layout)
{
    *reader = (struct rate_reader){.domain = domain,
                                   .layout = layout,
                                   .in_record = layout_states_rate(layout),
                                   .sampler = sampler_field(layout),
                                   .interface = layout_find(layout, IE_ingressInterface)};
}

/* How well a known rate fits a flow; 0 if not at all. */
static int fitness(const struct known_rate *known, const struct rate_reader *reader)
{
    bool own = known->domain == reader->domain->key.id;
    if (!own && !known->everywhere)
        return 0;
    if (known->by_sampler && reader->sampler >= 0)
        return known->id == reader->last_sampler ? 8 + own : 0;
    if (known->by_interface && reader->interface >= 0 && known->id == reader->last_interface)
        return 6 + own;
    /* Flows that name no sampler, or another interface, are best guessed to share what rate there is. */
    return (known->by_sampler || known->by_interface ? 2 : 4) + own;
}

double rate_read(struct rate_reader *reader, struct bytes record)
{
    double stated = reader->in_record ? record_rate(reader->layout, record) : 0;
    size_t count;
    const struct known_rate *known = rates_of(reader->domain, &count);
    if (stated > 0 || !count)
        return stated > 0 ? stated : 1;
    uint64_t sampler = number_in(reader->layout, record, reader->sampler);
    uint64_t interface = number_in(reader->layout, record, reader->interface);
    if (reader->last_rate > 0 && sampler == reader->last_sampler && interface == reader->last_interface)
        return reader->last_rate;
    reader->last_sampler = sampler;
    reader->last_interface = interface;
    reader->last_rate = 1;
    int best = 1;
    for (size_t i = 0; i < count; i++) {
        int fit = fitness(&known[i], reader);
        reader->last_rate = fit >= best ? known[i].rate : reader->last_rate;
        best = fit > best ? fit : best;
    }
    return reader->last_rate;
}

bool rates_differ(const struct in_domain *domain)
{
    size_t count;
    const struct known_rate *known = rates_of(domain, &count), *first = NULL;
    for (size_t i = 0; i < count; i++) {
        if (known[i].domain != domain->key.id && !known[i].everywhere)
            continue;
        first = first ? first : &known[i];
        if (known[i].rate != first->rate)
            return true;
    }
    return false;
}

/* RFC 5610 3.9: a type record cannot replace a built-in definition, and conflicting ones void each other. */
static bool learn_type(struct in_domain *domain, const struct layout *layout, struct bytes record)
{
    uint64_t pen = number_in(layout, record, layout_find(layout, IE_privateEnterpriseNumber));
    uint64_t id = number_in(layout, record, layout_find(layout, IE_informationElementId));
    element_id element = ELEMENT((uint32_t)pen, id & 0x7fff);
    enum element_type type =
        type_of_code(number_in(layout, record, layout_find(layout, IE_informationElementDataType)));
    int index = layout_find(layout, IE_informationElementName);
    struct bytes name =
        index < 0 ? (struct bytes){0} : value_string(record_field(layout, record, (size_t)index));
    struct definition *known = dictionary_find(&domain->types, element);
    if (known) {
        bool conflict = known->type != type && known->type != TYPE_unknown;
        if (conflict) {
            known->type = TYPE_unknown;
            known->name[0] = 0;
        }
        return conflict;
    }
    /* A peer must not pass a field of its own off as a well-known one. */
    struct label text = {""};
    element_id others[ELEMENTS_PER_NAME];
    if (dictionary_name_is_valid(name))
        memcpy(text.text, name.data, name.len);
    name.len = element_find(text.text, others) ? 0 : strlen(text.text);
    return element_type(element) == TYPE_unknown && domain->types.by_element.count < TYPES_PER_DOMAIN &&
           domain_charge_type(domain) && dictionary_add(&domain->types, element, type, name);
}

void learn_from_options(struct in_domain *domain, const struct batch *batch)
{
    const struct layout *layout = batch->layout;
    int boot = domain->key.version == VERSION_IPFIX ? layout_find(layout, IE_systemInitTimeMilliseconds) : -1;
    bool rates = layout_states_rate(layout);
    bool types = layout_find(layout, IE_informationElementId) >= 0 &&
                 layout_find(layout, IE_informationElementDataType) >= 0;
    for (size_t i = 0; i < batch->count; i++) {
        struct bytes record = batch_record(batch, i);
        if (number_in(layout, record, boot))
            subject_domain(domain, layout, record)->boot_ms = number_in(layout, record, boot);
        if (rates)
            learn_rate(domain, layout, record);
        if (types && learn_type(domain, layout, record))
            domain->types_changed = true;
    }
}
