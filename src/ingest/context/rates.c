/* The life of the statements about sampling rates, and the rate of each flow. */
#include "ingest/context/rates.h"

#include "ingest/context/origin.h"
#include "ingest/ingest_state.h"
#include "ingest/saved/saved_state.h"
#include "ingest/session/domain.h"
#include "ingest/session/exporter_host.h"
#include "weir/wire/record/sampling.h"

#include <stdlib.h>

/* A table grows by doubling, so a statement may take twice its size. */
enum { STATEMENT_COST = 2 * sizeof(struct rate_statement) };

static struct in_domain *owner_of(const struct rate_statement *statement)
{
    return (struct in_domain *)statement->owner;
}

struct rate_table *rates_table_of(const struct in_domain *domain)
{
    return domain->context.own_rates ? domain->context.own_rates : &domain->session->host->rates;
}

bool rates_exist(const struct in_domain *domain)
{
    return rate_table_count(rates_table_of(domain));
}

/* The number is unique in the ingest, because a domain can move to another table. */
void rates_note_change(struct in_domain *domain)
{
    rates_table_of(domain)->changes = ++domain->session->ingest->rate_changes;
}

/* Which of a domain's statements to remove. All the conditions that are set must hold. */
struct removal {
    const struct in_domain *owner;
    const struct rate_subject *subject;
    uint64_t arrived_before; /* 0 for any */
    mono_ms used_before;     /* MONO_NEVER for any */
};

static bool is_removed(const struct rate_statement *statement, const void *argument)
{
    const struct removal *removal = argument;
    return statement->owner == removal->owner && statement->used_at < removal->used_before &&
           (!removal->arrived_before || statement->last_arrival < removal->arrived_before) &&
           (!removal->subject || rate_subjects_equal(&statement->subject, removal->subject));
}

static void remove_statements(struct in_domain *domain, const struct rate_subject *subject,
                              uint64_t arrived_before, mono_ms used_before)
{
    struct removal removal = {domain, subject, arrived_before, used_before};
    size_t count = domain->context.statement_count
                       ? rate_table_remove_if(rates_table_of(domain), is_removed, &removal)
                       : 0;
    if (!count)
        return;
    domain->context.statement_count -= count;
    exporter_host_refund(domain->session->host, count * STATEMENT_COST);
    if (!rates_exist(domain))
        rate_table_free(rates_table_of(domain));
    rates_note_change(domain);
    saved_state_touch(domain);
}

/* A full table loses the statement that was refreshed longest ago. */
static void make_room(struct in_domain *domain)
{
    const struct rate_table *table = rates_table_of(domain);
    const struct rate_statement *oldest = NULL;
    if (rate_table_count(table) < RATE_STATEMENTS_MAX)
        return;
    BUFFER_EACH (each, &table->statements, const struct rate_statement)
        oldest = oldest && oldest->last_arrival <= each->last_arrival ? oldest : each;
    struct rate_subject subject = oldest ? oldest->subject : (struct rate_subject){0};
    if (oldest)
        remove_statements(owner_of(oldest), &subject, oldest->last_arrival + 1, MONO_NEVER);
}

void rates_add(struct in_domain *domain, struct rate_statement statement)
{
    struct exporter_host *host = domain->session->host;
    statement.owner = domain;
    make_room(domain);
    if (!exporter_host_charge(host, STATEMENT_COST))
        return;
    if (!rate_table_add(rates_table_of(domain), &statement)) {
        exporter_host_refund(host, STATEMENT_COST);
        return;
    }
    domain->context.statement_count++;
    domain->context.rates_check_due = 0;
    rates_note_change(domain);
    saved_state_touch(domain);
}

/* Returns whether a statement on another subject has come since this one. Which of the two is the later can
 * decide a rate. */
static bool is_overtaken(const struct rate_table *table, const struct rate_statement *statement)
{
    BUFFER_EACH (each, &table->statements, const struct rate_statement)
        if (each->last_arrival > statement->last_arrival && !rate_statements_agree(each, statement))
            return true;
    return false;
}

/* While sets wait for their template, a replaced statement stays, because they keep the rate of their
 * arrival. */
void rates_read(struct in_domain *domain, const struct layout *layout, struct bytes record,
                const struct header *header)
{
    struct ingest *ingest = domain->session->ingest;
    struct rate_statement news;
    if (!rate_statement_read(&news, layout, record, domain->key.id))
        return;
    news.first_arrival = news.last_arrival = header->arrival;
    news.used_at = ingest->now;
    news.export_ms = header->export_ms;
    news.uptime = header->uptime;
    struct rate_statement *known = rate_table_find(rates_table_of(domain), &news.subject, domain);
    if (known && rate_statements_agree(known, &news) && known->last_arrival <= news.last_arrival) {
        if (is_overtaken(rates_table_of(domain), known))
            saved_state_touch(domain);
        news.first_arrival = known->first_arrival;
        news.owner = domain;
        *known = news;
        rates_note_change(domain);
        return;
    }
    if (known && list_empty(&domain->session->host->held))
        remove_statements(domain, &news.subject, news.last_arrival + 1, MONO_NEVER);
    rates_add(domain, news);
}

void rates_keep_apart(struct in_domain *domain)
{
    struct rate_table *own = domain->context.own_rates ? NULL : calloc(1, sizeof *own);
    struct buffer moved = {0};
    if (!own)
        return;
    BUFFER_EACH (each, &rates_table_of(domain)->statements, const struct rate_statement)
        if (each->owner == domain)
            buffer_put(&moved, each, sizeof *each);
    remove_statements(domain, NULL, 0, MONO_NEVER);
    domain->context.own_rates = own;
    BUFFER_EACH (each, &moved, const struct rate_statement)
        rates_add(domain, *each);
    buffer_free(&moved);
}

void rates_end_before(struct in_domain *domain, uint64_t own_arrival, uint64_t others_arrival)
{
    if (own_arrival)
        remove_statements(domain, NULL, own_arrival, MONO_NEVER);
    if (others_arrival > domain->context.rates_valid_from) {
        domain->context.rates_valid_from = others_arrival;
        domain->session->host->has_rebooted_domain = true;
        rates_note_change(domain);
        saved_state_touch(domain);
    }
}

/* Ends the statements up to the latest one that is older than the boot. One of `header` and `boot_ms` is set.
 */
static void end_before_boot(struct in_domain *domain, const struct header *header, uint64_t boot_ms)
{
    uint64_t own = 0, others = 0;
    BUFFER_EACH (each, &rates_table_of(domain)->statements, const struct rate_statement) {
        /* The sequence numbers of two domains have nothing to do with each other. */
        struct header stated = {
            .export_ms = each->export_ms, .uptime = each->uptime, .sequence = header ? header->sequence : 0};
        uint64_t *end = each->owner == domain ? &own : &others;
        if (owner_of(each)->protocol == domain->protocol &&
            (header ? domain_booted_between(domain, &stated, header) : each->export_ms + 1000 < boot_ms))
            *end = size_max(*end, each->last_arrival + 1);
    }
    rates_end_before(domain, header ? 0 : own, others);
}

void rates_end_by_uptime(struct in_domain *domain, const struct header *header)
{
    if (domain->protocol->booted_between)
        end_before_boot(domain, header, 0);
}

void rates_end_by_boot_time(struct in_domain *domain, uint64_t boot_ms)
{
    end_before_boot(domain, NULL, boot_ms);
}

static mono_ms lifetime_of(const struct in_domain *domain)
{
    const struct ingest_settings *settings = domain->session->ingest->settings;
    return settings->reliable ? MONO_NEVER : settings->template_lifetime;
}

/* The state file of a silent domain must not grow too old while other domains use its statements. */
void rates_expire(struct in_domain *domain)
{
    mono_ms now = domain->session->ingest->now, lifetime = lifetime_of(domain);
    domain->context.rates_check_due = now + mono_min(lifetime / 8, SECONDS(600));
    if (lifetime == MONO_NEVER)
        return;
    remove_statements(domain, NULL, 0, now - lifetime + 1);
    if (domain->saved_state.saved_at && now - domain->saved_state.saved_at > lifetime / 4)
        saved_state_touch(domain);
}

void rates_free(struct in_domain *domain)
{
    remove_statements(domain, NULL, 0, MONO_NEVER);
    free(domain->context.own_rates);
    domain->context.own_rates = NULL;
}

/* The flows whose rate is wanted. */
struct flows {
    const struct in_domain *domain;
    uint64_t arrived_by; /* later statements do not count; UINT64_MAX unless the flows were held */
    /* Whether their session has stated a rate that may hold for them. It is -1 until that has been looked up.
     */
    int has_own_statement;
};

/* Two connections may come from two routers behind one address, so they never share a rate. Over UDP, one
 * router may use several ports. */
static bool may_hold(const struct rate_statement *statement, const struct flows *flows)
{
    const struct in_domain *domain = flows->domain, *owner = owner_of(statement);
    if (statement->first_arrival > flows->arrived_by ||
        domain->session->ingest->now - statement->used_at >= lifetime_of(domain) ||
        (statement->subject.domain != domain->key.id && !statement->subject.is_system))
        return false;
    return owner == domain || (statement->last_arrival >= domain->context.rates_valid_from &&
                               owner->protocol == domain->protocol && !origins_differ(owner, domain) &&
                               (owner->session == domain->session || !domain->session->connected));
}

static bool has_own_statement(struct flows *flows)
{
    if (flows->has_own_statement >= 0)
        return flows->has_own_statement;
    flows->has_own_statement = false;
    BUFFER_EACH (each, &rates_table_of(flows->domain)->statements, const struct rate_statement)
        flows->has_own_statement |=
            owner_of(each)->session == flows->domain->session && may_hold(each, flows);
    return flows->has_own_statement;
}

/* A router that goes on from a new port keeps its rates, but only until it states any from that port. It may
 * have rebooted with another configuration. */
static enum rate_distance distance(const struct rate_statement *statement, const void *argument)
{
    struct flows *flows = (struct flows *)argument;
    const struct session *session = flows->domain->session;
    if (!may_hold(statement, flows))
        return RATE_NOT_FOR_THESE_FLOWS;
    if (owner_of(statement)->session == session)
        return statement->subject.domain == flows->domain->key.id ? RATE_FROM_OWN_DOMAIN
                                                                  : RATE_FROM_ELSEWHERE;
    bool is_current = statement->subject.is_system && statement->last_arrival > session->first_arrival;
    return is_current || !has_own_statement(flows) ? RATE_FROM_ELSEWHERE : RATE_NOT_FOR_THESE_FLOWS;
}

/* A search marks a statement as used, and a cached result does not. So results last only a small part of the
 * statements' lifetime. */
static struct rate_query query_for(const struct in_template *in_template, const struct batch *batch,
                                   struct flows *flows)
{
    struct in_domain *domain = in_template->domain;
    struct ingest *ingest = domain->session->ingest;
    mono_ms period = mono_min(lifetime_of(domain) / 16 + 1, SECONDS(10));
    return (struct rate_query){
        .table = rates_table_of(domain),
        .cache = &ingest->rate_cache,
        .layout = batch->layout,
        .template_id = in_template->id,
        .distance = distance,
        .argument = flows,
        .domain = domain->key.id,
        .identity = {domain->serial, in_template->generation << 32 | domain->context.origin_changes,
                     flows->arrived_by, (uint64_t)(ingest->now / period)},
        .now = ingest->now,
    };
}

/* A held flow has the rate that was known when it arrived. If none was, the one that came since is the best.
 */
static void resolve_from_options(const struct in_template *in_template, const struct batch *batch,
                                 uint64_t mask, uint64_t arrived_by, struct batch_context *context)
{
    struct flows flows = {in_template->domain, arrived_by, -1};
    struct rate_query query = query_for(in_template, batch, &flows);
    struct rate_reader reader;
    uint64_t unknown = 0;
    rate_reader_init(&reader, &query);
    context->has_one_rate = !reader.key_count && mask == batch_all(batch);
    EACH_BIT (i, context->has_one_rate ? 1 : mask) {
        context->rates[i] = *rate_read(&reader, batch_record(batch, i));
        unknown |= (uint64_t)(context->rates[i].source == RATE_SOURCE_UNKNOWN) << i;
    }
    if (unknown && arrived_by != UINT64_MAX)
        resolve_from_options(in_template, batch, context->has_one_rate ? mask : unknown, UINT64_MAX, context);
}

/* Returns the flows that state no rate themselves. samplingInterval is by far the most common way, and comes
 * first in the order of belief. */
static uint64_t resolve_from_records(const struct batch *batch, struct batch_context *context)
{
    int interval = layout_find(batch->layout, IE_samplingInterval);
    uint64_t silent = 0;
    context->has_one_rate = false;
    for (size_t i = 0; i < batch->count; i++) {
        struct bytes record = batch_record(batch, i);
        uint64_t number = record_number(batch->layout, record, interval);
        double rate = number ? (double)size_min(number, UINT32_MAX) : record_rate(batch->layout, record);
        context->rates[i] = rate > 0 ? (struct flow_rate){.value = rate, .source = RATE_SOURCE_RECORD}
                                     : (struct flow_rate){.value = 1};
        silent |= (uint64_t) !(rate > 0) << i;
    }
    return silent;
}

/* Applies the exporter's `sampling.default`, and counts the flows that are still without a rate. */
static void finish_rates(struct in_domain *domain, const struct batch *batch, struct batch_context *context)
{
    const struct named_exporter *named = domain->context.named;
    size_t count = context->has_one_rate ? 1 : batch->count, unknown = 0;
    for (struct flow_rate *rate = context->rates; rate < context->rates + count; rate++) {
        if (named && named->default_rate &&
            (rate->source == RATE_SOURCE_UNKNOWN || rate->source == RATE_SOURCE_OTHER_INTERFACE))
            *rate = (struct flow_rate){.value = (double)named->default_rate, .source = RATE_SOURCE_DEFAULT};
        unknown += rate->source == RATE_SOURCE_UNKNOWN;
    }
    domain->session->ingest->counters.flows_without_rate +=
        context->has_one_rate ? unknown * batch->count : unknown;
    domain->context.latest_rate = context->rates[count - 1];
}

void rates_resolve(const struct in_template *in_template, const struct batch *batch,
                   const struct header *header, struct batch_context *context)
{
    struct in_domain *domain = in_template->domain;
    const struct named_exporter *named = domain->context.named;
    context->has_one_rate = true;
    context->rates[0] = (struct flow_rate){.value = 1};
    if (!named && !batch->layout->states_rate && !rates_exist(domain)) {
        /* Most exporters do not sample, so this case takes the shortest way. */
        domain->session->ingest->counters.flows_without_rate += batch->count;
        domain->context.latest_rate = (struct flow_rate){.value = 1};
        return;
    }
    if (named && named->override_rate) {
        context->rates[0] =
            (struct flow_rate){.value = (double)named->override_rate, .source = RATE_SOURCE_OVERRIDE};
    } else {
        uint64_t silent =
            batch->layout->states_rate ? resolve_from_records(batch, context) : batch_all(batch);
        bool was_held = header->arrival < domain->session->ingest->arrivals;
        if (silent && rates_exist(domain))
            resolve_from_options(in_template, batch, silent, was_held ? header->arrival : UINT64_MAX,
                                 context);
    }
    finish_rates(domain, batch, context);
}
