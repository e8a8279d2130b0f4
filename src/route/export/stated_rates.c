/* Follows what a collector has been told about sampling rates, and corrects it where it is wrong. */
#include "route/export/stated_rates.h"

#include "route/export/destination.h"
#include "route/export/stamps.h"
#include "weir/wire/context/rate_reader.h"
#include "weir/wire/record/sampling.h"

static struct domain_map *domain_map_of(const struct route_job *job)
{
    return job->route_plan->outputs[job->slot].domain_map;
}

/* If the table has no room, weir can no longer know what the collector believes. */
static void remember(struct router *router, struct domain_map *domain_map, struct rate_statement news,
                     bool is_repeat)
{
    struct stated_rates *stated = domain_map->stated_rates;
    struct rate_statement *known = rate_table_find(&stated->table, &news.subject, NULL);
    news.last_arrival =
        is_repeat && known && rate_statements_agree(known, &news) ? known->last_arrival : ++stated->arrivals;
    bool is_change = !known || !rate_statements_agree(known, &news);
    if (known)
        *known = news;
    else if (!out_domain_charge(domain_map->domain, 2 * sizeof news) ||
             !rate_table_add(&stated->table, &news))
        stated->in_records = true;
    stated->table.changes++;
    if (is_change)
        out_domain_save_stated_rates(domain_map->domain, &news);
    if (news.subject.is_system)
        *output_has_system_rate(router->outputs[domain_map->output]) = true;
}

/* The exporter's record is now the last that the collector has heard, so weir no longer repeats its own. A
 * record about an interface does not replace weir's, which may be hiding an outdated rate of the domain. */
static void note_bare_rate(struct domain_map *domain_map, const struct rate_statement *news)
{
    double rate = news->rate;
    struct stated_rates *stated = domain_map->stated_rates;
    stated->bare_rate = whole_rate(rate);
    if (!(rate > 0) && stated->has_own_rate)
        return;
    if (!news->subject.keys[0].element)
        domain_map_drop_own_rate(domain_map);
    if (stated->has_own_rate) {
        stated->has_own_rate = false;
        out_domain_save_stated_rates(domain_map->domain, NULL);
    }
}

void stated_rates_note(const struct destination *destination, struct bytes records, bool is_repeat)
{
    const struct layout *layout = out_template_layout(destination->out_template);
    struct domain_map *domain_map = destination->rates_go_to;
    bool is_bare = layout_states_bare_rate(layout);
    bool has_domain_scope = !format_has(destination->router->config->outputs[destination->output].format,
                                        FORMAT_LACKS_DOMAIN_SCOPE);
    struct rate_statement news;
    struct batch batch;
    while (batch_take(&batch, layout, &records)) {
        for (size_t i = 0; i < batch.count; i++) {
            bool says = rate_statement_read(&news, layout, batch_record(&batch, i),
                                            out_domain_id(domain_map->domain));
            news.owner = domain_map;
            if (!has_domain_scope)
                news.subject.domain = news.stated_in;
            if (is_bare && !(is_repeat && domain_map->stated_rates->bare_rate))
                note_bare_rate(domain_map, &news);
            if (says)
                remember(destination->router, domain_map, news, is_repeat);
        }
    }
}

bool stated_rates_need_repeat(const struct destination *destination, struct bytes record)
{
    const struct layout *layout = out_template_layout(destination->out_template);
    const struct domain_map *domain_map = destination->rates_go_to;
    struct rate_statement news;
    if (!domain_map)
        return false;
    if (domain_map->stated_rates->has_own_rate && layout_states_bare_rate(layout))
        return true;
    if (!rate_statement_read(&news, layout, record, out_domain_id(domain_map->domain)))
        return false;
    /* A record of another template may have given the same subject another rate since. */
    const struct rate_statement *known =
        rate_table_find(&domain_map->stated_rates->table, &news.subject, NULL);
    return known && !rate_statements_agree(known, &news);
}

bool stated_rates_mislead_aggregates(struct out_domain *domain)
{
    const struct stated_rates *stated = out_domain_stated_rates(domain);
    BUFFER_EACH (each, &stated->table.statements, const struct rate_statement)
        if (each->rate > 1 && each->subject.domain == out_domain_id(domain))
            return true;
    return stated->in_records || (stated->has_own_rate && stated->bare_rate != 1);
}

/* Returns the rate that a flow has after the route's steps. */
static double outgoing_rate(const struct route_job *job, const struct flow_rate *rate)
{
    return rate_after(job->route_plan->route_state->rate, rate->value);
}

static struct rate_query collectors_query(const struct route_job *job, bool as_simple_collector)
{
    const struct route_plan *route_plan = job->route_plan;
    struct domain_map *domain_map = domain_map_of(job);
    uint16_t template_id = out_template_id(job->destination.out_template);
    return (struct rate_query){
        .table = &domain_map->stated_rates->table,
        .cache = &job->destination.router->rate_cache,
        .layout = route_plan->plan.transform->from,
        .transform = route_plan->plan.transform,
        .template_id = template_id,
        .as_simple_collector = as_simple_collector,
        .domain = out_domain_id(domain_map->domain),
        .identity = {route_plan->serial, job->slot, template_id},
    };
}

static bool states_only_rate_1(const struct rate_table *table)
{
    BUFFER_EACH (each, &table->statements, const struct rate_statement)
        if (whole_rate(each->rate) > 1)
            return false;
    return true;
}

/* Returns whether every collector gets a flow right for which the table gives `read`. A new collector does
 * not get a stale statement, and falls back on any of the others. Some collectors make no estimate, and
 * read 1. */
static bool is_read_right(const struct rate_table *table, const struct flow_rate *read,
                          const struct flow_rate *own, double wanted)
{
    if (whole_rate(read->value) != whole_rate(wanted))
        return false;
    if (read->stale)
        return states_only_rate_1(table);
    return !rate_source_is_estimate(read->source) || rate_source_is_estimate(own->source) ||
           whole_rate(wanted) == 1;
}

/* Returns whether a collector that knows only samplers and interfaces may read the table differently. */
static bool has_rare_scopes(const struct rate_table *table)
{
    for (size_t i = 0; i < table->key_element_count; i++)
        if (table->key_elements[i] != IE_samplerId && table->key_elements[i] != IE_selectorId &&
            table->key_elements[i] != IE_ingressInterface)
            return true;
    return false;
}

static uint64_t misread_by(const struct route_job *job, const struct batch *batch, uint64_t mask,
                           bool as_simple_collector)
{
    struct rate_query query = collectors_query(job, as_simple_collector);
    struct rate_reader reader;
    uint64_t wrong = 0;
    rate_reader_init(&reader, &query);
    bool all_alike = batch->context->has_one_rate && !reader.key_count;
    EACH_BIT (i, all_alike ? mask & -mask : mask) {
        const struct flow_rate *rate = batch_rate(batch, i),
                               *read = rate_read(&reader, batch_record(batch, i));
        if (!as_simple_collector || !rate_source_is_estimate(rate->source))
            wrong |= (uint64_t)(reader.has_hidden_key ||
                                !is_read_right(query.table, read, rate, outgoing_rate(job, rate)))
                     << i;
    }
    return all_alike && wrong ? mask : wrong;
}

/* Returns the flows whose own fields will tell the collector the right rate. */
static uint64_t self_describing(const struct route_job *job, const struct batch *batch, uint64_t mask)
{
    enum rate_fields fields = job->route_plan->rate_fields;
    uint64_t found = 0;
    if (fields != RATE_FIELDS_COPIED)
        return fields == RATE_FIELDS_SET ? mask : 0;
    EACH_BIT (i, mask)
        found |= (uint64_t)(batch_rate(batch, i)->source == RATE_SOURCE_RECORD) << i;
    return found;
}

/* Returns the flows among `mask` for which a collector would work out a wrong rate. */
static uint64_t misread(const struct route_job *job, const struct batch *batch, uint64_t mask)
{
    if (job->route_plan->outputs[job->slot].needs.rate || !(mask &= ~self_describing(job, batch, mask)))
        return 0;
    uint64_t wrong = misread_by(job, batch, mask, false);
    return has_rare_scopes(&domain_map_of(job)->stated_rates->table)
               ? wrong | misread_by(job, batch, mask, true)
               : wrong;
}

static bool any_from_other_domain(const struct batch *batch, uint64_t mask)
{
    EACH_BIT (i, batch->context->has_one_rate ? 1 : mask)
        if (batch_rate(batch, i)->from_other_domain)
            return true;
    return false;
}

static bool any_named_elsewhere(const struct batch *batch, uint64_t mask)
{
    EACH_BIT (i, batch->context->has_one_rate ? 1 : mask)
        if (batch_rate(batch, i)->is_named_elsewhere)
            return true;
    return false;
}

/* Some collectors know only one rate for a domain: the last that an options record has stated without a
 * sampler. Returns whether weir keeps that rate right. Under `domains: keep`, a collector or another weir
 * would apply one exporter's system rate to the other exporters, unless those have a rate of their own. */
static bool keeps_bare_rate(const struct route_job *job, const struct batch *batch, uint64_t mask)
{
    const struct router *router = job->destination.router;
    const struct stated_rates *stated = domain_map_of(job)->stated_rates;
    const struct output_config *output = &router->config->outputs[job->destination.output];
    return route_state_sets_rate(job->route_plan->route_state) || stated->has_own_rate ||
           any_from_other_domain(batch, mask) ||
           (output->domains == DOMAINS_KEEP && !rate_table_count(&stated->table) &&
            *output_has_system_rate(router->outputs[job->destination.output]) &&
            !output_keeps_exporters_apart(output) && !source_is_per_exporter(&output->source) &&
            self_describing(job, batch, mask) != mask);
}

bool stated_rates_suffice(const struct route_job *job, const struct batch *batch, uint64_t mask)
{
    const struct stated_rates *stated = domain_map_of(job)->stated_rates;
    if (stated->in_records || job->route_plan->outputs[job->slot].needs.rate ||
        keeps_bare_rate(job, batch, mask) || any_named_elsewhere(batch, mask))
        return false;
    bool is_unsampled = batch->context->has_one_rate && batch_rate(batch, 0)->source == RATE_SOURCE_UNKNOWN;
    return (is_unsampled && !rate_table_count(&stated->table)) || !misread(job, batch, mask);
}

/* Queues one options record of weir's own. A sampler is described only if the collector lacks that statement.
 */
static bool state(const struct route_job *job, enum own_rate_template which, const struct field *fields,
                  size_t count, const uint64_t *values)
{
    struct domain_map *domain_map = domain_map_of(job);
    struct out_template **out_template = &domain_map->rate_templates[which];
    if (!*out_template &&
        !(*out_template = out_template_acquire_fields(domain_map->domain, fields, count, 1, 0)))
        return false;
    uint8_t bytes[16];
    struct bytes record = {bytes, 0};
    for (size_t i = 0; i < count; record.len += fields[i++].length)
        store_uint(bytes + record.len, fields[i].length, values[i]);
    struct rate_statement news;
    if (!rate_statement_read(&news, out_template_layout(*out_template), record,
                             out_domain_id(domain_map->domain)))
        return false;
    const struct rate_statement *known =
        rate_table_find(&domain_map->stated_rates->table, &news.subject, NULL);
    if (which != OWN_RATE_OF_DOMAIN && known && !known->stale && rate_statements_agree(known, &news))
        return true;
    struct destination destination = destination_for_own_options(&job->destination, *out_template);
    destination_push(&destination, record, 1);
    news.owner = out_template;
    remember(destination.router, domain_map, news, false);
    return true;
}

static void state_bare_rate(const struct route_job *job, uint32_t rate)
{
    static const struct field fields[] = {{.element = IE_observationDomainId, .length = 4},
                                          {.element = IE_samplingInterval, .length = 4}};
    struct domain_map *domain_map = domain_map_of(job);
    struct stated_rates *stated = domain_map->stated_rates;
    if (!state(job, OWN_RATE_OF_DOMAIN, fields, 2, (uint64_t[]){out_domain_id(domain_map->domain), rate}))
        return;
    stated->bare_rate = rate;
    if (!stated->has_own_rate) {
        stated->has_own_rate = true;
        out_domain_save_stated_rates(domain_map->domain, NULL);
    }
}

/* A collector takes each outgoing domain for an exporter of its own. So a sampler that the exporter has
 * described in another domain must be described in this one too. */
static void describe_samplers(const struct route_job *job, const struct batch *batch, uint64_t mask,
                              uint32_t rate)
{
    static const struct field sampler[] = {{.element = IE_observationDomainId, .length = 4},
                                           {.element = IE_samplerId, .length = 4},
                                           {.element = IE_samplerRandomInterval, .length = 4}};
    static const struct field selector[] = {{.element = IE_selectorId, .length = 8},
                                            {.element = IE_samplingPacketInterval, .length = 4},
                                            {.element = IE_samplingPacketSpace, .length = 4}};
    const struct flow_rate *described = NULL;
    uint32_t domain = out_domain_id(domain_map_of(job)->domain);
    EACH_BIT (i, mask) {
        const struct flow_rate *flow = batch_rate(batch, i);
        if (flow->source != RATE_SOURCE_SAMPLER || !flow->from_other_domain ||
            (described && described->sampler == flow->sampler))
            continue;
        described = flow;
        if (flow->sampler_element == IE_samplerId && flow->sampler <= UINT32_MAX)
            state(job, OWN_RATE_OF_SAMPLER, sampler, 3, (uint64_t[]){domain, flow->sampler, rate});
        else
            state(job, OWN_RATE_OF_SELECTOR, selector, 3, (uint64_t[]){flow->sampler, 1, rate - 1});
    }
}

/* Returns the flows that have the rate of the first flow in `mask`. Without `may_reorder`, they end before
 * the first flow that has another rate. */
static uint64_t with_first_rate(const struct batch *batch, uint64_t mask, bool may_reorder)
{
    double rate = batch_rate(batch, (size_t)__builtin_ctzll(mask))->value;
    uint64_t found = 0;
    if (batch->context->has_one_rate)
        return mask;
    EACH_BIT (i, mask) {
        if (batch_rate(batch, i)->value == rate)
            found |= 1ULL << i;
        else if (!may_reorder)
            break;
    }
    return found;
}

/* Returns whether the collector would apply a statement about a sampler or another narrow scope to the flow.
 * No statement about the whole domain can replace such a one. */
static bool is_read_from_narrow_scope(const struct route_job *job, struct bytes record)
{
    struct rate_query query = collectors_query(job, false);
    struct rate_reader reader;
    rate_reader_init(&reader, &query);
    enum rate_source source = rate_read(&reader, record)->source;
    return source != RATE_SOURCE_UNKNOWN && source < RATE_SOURCE_DOMAIN;
}

/* Under a profile, each flow states its rate. If the output repeats that in options, the collector keeps the
 * last one, so weir must take it back should the profile go. Such an output starts a message for each change
 * of the rate, so the flows are grouped. */
static uint64_t prepare_for_profile(struct route_job *job, const struct batch *batch, uint64_t mask,
                                    enum profile_id profile)
{
    struct stated_rates *stated = domain_map_of(job)->stated_rates;
    bool in_options = profile_has(profile, PROFILE_RATE_IN_OPTIONS);
    if (in_options)
        stated->bare_rate = 0;
    if (in_options && !stated->has_own_rate) {
        stated->has_own_rate = true;
        out_domain_save_stated_rates(domain_map_of(job)->domain, NULL);
    }
    job->destination.values.rate = outgoing_rate(job, batch_rate(batch, (size_t)__builtin_ctzll(mask)));
    return with_first_rate(batch, mask, in_options);
}

/* One options record is enough if all flows of the template have one rate, and no other session shares the
 * outgoing domain. Otherwise the rate would change back and forth, and one lost datagram would give flows the
 * wrong rate. */
uint64_t stated_rates_prepare(struct route_job *job, const struct batch *batch, uint64_t mask)
{
    enum profile_id profile = destination_output(&job->destination)->profile;
    if (profile_has(profile, PROFILE_RESTATES))
        return prepare_for_profile(job, batch, mask, profile);
    struct domain_map *domain_map = domain_map_of(job);
    struct stated_rates *stated = domain_map->stated_rates;
    struct stamp_needs *needs = &job->route_plan->outputs[job->slot].needs;
    bool keeps_bare = keeps_bare_rate(job, batch, mask);
    uint64_t flows = with_first_rate(batch, mask, keeps_bare);
    double rate = outgoing_rate(job, batch_rate(batch, (size_t)__builtin_ctzll(flows)));

    describe_samplers(job, batch, flows, whole_rate(rate));
    if (keeps_bare && stated->bare_rate != whole_rate(rate))
        state_bare_rate(job, whole_rate(rate));
    uint64_t wrong = misread(job, batch, flows);
    bool is_narrow =
        wrong && is_read_from_narrow_scope(job, batch_record(batch, (size_t)__builtin_ctzll(wrong)));
    if (wrong && !is_narrow &&
        (keeps_bare || (batch->context->has_one_rate && !out_domain_is_shared(domain_map->domain)))) {
        state_bare_rate(job, whole_rate(rate));
        wrong = misread(job, batch, flows);
    }
    /* The collector keeps a wrong narrow statement for good. A statement that travels in another domain can
     * reach it before or after any flow of this one. */
    if (((wrong && is_narrow) || any_named_elsewhere(batch, flows)) && !stated->in_records) {
        stated->in_records = true;
        out_domain_save_stated_rates(domain_map->domain, NULL);
    }
    if ((wrong || stated->in_records) && !needs->rate) {
        needs->rate = true;
        route_job_renew_out_template(job);
    }
    job->destination.values.rate = rate;
    return flows;
}
