/* Writes the options records that tell a collector how fields were anonymised, which fields are flow keys,
 * and at what rate the flows are sampled. */
#include "route/export/generated_options.h"

#include "route/export/destination.h"
#include "weir/wire/record/sampling.h"

struct out_template *generate_anonymization_options(struct destination about, const struct plan *plan)
{
    enum { STABLE_EVERYWHERE = 3 };
    static const struct field fields[] = {{.element = IE_templateId, .length = 2},
                                          {.element = IE_informationElementId, .length = 2},
                                          {.element = IE_privateEnterpriseNumber, .length = 4},
                                          {.element = IE_informationElementIndex, .length = 2},
                                          {.element = IE_anonymizationFlags, .length = 2},
                                          {.element = IE_anonymizationTechnique, .length = 2}};
    const struct layout *layout = plan->transform->to;
    uint16_t id = out_template_id(about.out_template);
    struct out_domain *domain = out_template_domain(about.out_template);
    about.out_template = NULL;
    about.stamp = NULL;
    for (size_t i = 0; i < layout->count; i++) {
        if (!plan_technique(plan, i) ||
            !(about.out_template ||
              (about.out_template = out_template_acquire_fields(domain, fields, COUNT_OF(fields), 4, 0))))
            continue;
        uint8_t record[14];
        store_u16(record, id);
        store_u16(record + 2, element_number(layout->fields[i].element));
        store_u32(record + 4, element_pen(layout->fields[i].element));
        store_u16(record + 8, i);
        store_u16(record + 10, STABLE_EVERYWHERE);
        store_u16(record + 12, plan_technique(plan, i));
        destination_push(&about, (struct bytes){record, sizeof record}, 1);
    }
    return about.out_template;
}

struct out_template *generate_flow_keys_options(struct destination about, uint64_t keys)
{
    static const struct field fields[] = {{.element = IE_templateId, .length = 2},
                                          {.element = IE_flowKeyIndicator, .length = 8}};
    uint8_t record[10];
    store_u16(record, out_template_id(about.out_template));
    store_u64(record + 2, keys);
    about.out_template =
        out_template_acquire_fields(out_template_domain(about.out_template), fields, COUNT_OF(fields), 1, 0);
    if (about.out_template)
        destination_push(&about, (struct bytes){record, sizeof record}, 1);
    return about.out_template;
}

static uint32_t changed_rate(struct rate_change change, double rate)
{
    double exact = (change.fixed ? change.fixed : rate) * (double)change.factor;
    return exact < UINT32_MAX ? (uint32_t)(exact + 0.5) : UINT32_MAX;
}

/* Queues one options record with these values. It acquires the template at first use. */
static bool push_rate_options(const struct route_job *job, struct domain_map *domain_map,
                              struct out_template **out_template, const struct field *fields, size_t count,
                              const uint64_t *values)
{
    struct destination destination = job->destination;
    if (!*out_template &&
        !(*out_template = out_template_acquire_fields(domain_map->domain, fields, count, 1, 0)))
        return false;
    uint8_t record[16];
    size_t length = 0;
    for (size_t i = 0; i < count; length += fields[i++].length)
        store_uint(record + length, fields[i].length, values[i]);
    destination.out_template = *out_template;
    destination.stamp = NULL;
    destination_push(&destination, (struct bytes){record, length}, 1);
    return true;
}

/* A collector takes each outgoing domain for an exporter of its own. So a sampler that the exporter
 * described in another domain must be described in this one too. */
static void describe_sampler(const struct route_job *job, struct domain_map *domain_map,
                             struct flow_rate flow, uint32_t rate)
{
    static const struct field sampler[] = {{.element = IE_observationDomainId, .length = 4},
                                           {.element = IE_samplerId, .length = 4},
                                           {.element = IE_samplerRandomInterval, .length = 4}};
    static const struct field selector[] = {{.element = IE_selectorId, .length = 8},
                                            {.element = IE_samplingPacketInterval, .length = 4},
                                            {.element = IE_samplingPacketSpace, .length = 4}};
    struct described *slot = &domain_map->samplers[flow.sampler % COUNT_OF(domain_map->samplers)],
                     wanted = {(uint32_t)flow.sampler, rate};
    if (slot->sampler == wanted.sampler && slot->rate == rate)
        return;
    bool told = flow.sampler_element == IE_samplerId
                    ? push_rate_options(job, domain_map, &domain_map->rate_templates[1], sampler, 3,
                                        (uint64_t[]){out_domain_id(domain_map->domain), flow.sampler, rate})
                    : push_rate_options(job, domain_map, &domain_map->rate_templates[2], selector, 3,
                                        (uint64_t[]){flow.sampler, 1, rate - 1});
    *slot = told ? wanted : *slot;
}

/* Some collectors know only one rate for a domain: the last that an options record stated without a sampler.
 * So weir sends such a record whenever the next flows have another rate. */
uint64_t generate_rate_options(const struct route_job *job, struct domain_map *domain_map,
                               const struct batch *batch, uint64_t mask)
{
    static const struct field bare[] = {{.element = IE_observationDomainId, .length = 4},
                                        {.element = IE_samplingInterval, .length = 4}};
    const struct route_state *route_state = job->route_plan->route_state;
    bool needed = route_state_sets_rate(route_state) || *out_domain_own_rate(domain_map->domain);
    struct rate_reader reader;
    uint32_t rate = 0;
    uint64_t sharing = 0;
    rate_reader_init(&reader, job->in_template, batch->layout);
    EACH_BIT (i, mask) {
        struct flow_rate flow = rate_read(&reader, batch_record(batch, i));
        uint32_t own = changed_rate(route_state->rate, flow.rate);
        if (own != (rate = rate ? rate : own))
            continue;
        sharing |= 1ULL << i;
        needed |= flow.borrowed;
        if (flow.borrowed && flow.sampler_element)
            describe_sampler(job, domain_map, flow, rate);
    }
    if (needed && rate != domain_map->stated_rate &&
        push_rate_options(job, domain_map, &domain_map->rate_templates[0], bare, 2,
                          (uint64_t[]){out_domain_id(domain_map->domain), rate}))
        *out_domain_own_rate(domain_map->domain) = domain_map->stated_rate = rate;
    return sharing;
}

void note_exporters_rate(const struct route_job *job, struct domain_map *domain_map,
                         const struct batch *batch, uint64_t mask)
{
    double rate =
        record_rate(batch->layout, batch_record(batch, BATCH_MAX - 1 - (size_t)__builtin_clzll(mask)));
    domain_map->stated_rate = rate > 0 ? changed_rate(job->route_plan->route_state->rate, rate) : 0;
    out_template_release(domain_map->rate_templates[0]);
    domain_map->rate_templates[0] = NULL;
    *out_domain_own_rate(domain_map->domain) = 0;
}
