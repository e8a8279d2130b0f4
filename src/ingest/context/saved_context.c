/* Writes and reads the saved context of a domain. */
#include "ingest/context/saved_context.h"

#include "ingest/context/context.h"
#include "ingest/context/rates.h"
#include "ingest/ingest_state.h"
#include "ingest/saved/kept_options.h"

/* The context starts like a template with this set ID and no bytes. Release 0.1.0 stops reading there. */
enum { CONTEXT_SET_ID = 0 };

/* A damaged number must not be able to make the arrivals overflow. */
#define ARRIVAL_MASK (UINT64_MAX >> 2)

static void put_exporter(struct buffer *out, const struct exporter_domain *exporter)
{
    ip_put(out, &exporter->address);
    buffer_put_uint(out, 4, exporter->domain);
}

static struct exporter_domain take_exporter(struct cursor *body)
{
    struct exporter_domain exporter = {.address = ip_take(body)};
    exporter.domain = cursor_u32(body);
    return exporter;
}

static void put_statement(struct buffer *out, const struct rate_statement *statement, mono_ms now)
{
    rate_statement_put(out, statement);
    buffer_put_uint(out, 8, statement->last_arrival);
    buffer_put_uint(out, 8, statement->export_ms);
    buffer_put_uint(out, 4, statement->uptime);
    buffer_put_uint(out, 4, size_min((uint64_t)(now - statement->used_at), UINT32_MAX));
}

static uint64_t take_arrival(struct cursor *body, struct ingest *ingest)
{
    uint64_t arrival = cursor_u64(body) & ARRIVAL_MASK;
    ingest->arrivals = size_max(ingest->arrivals, arrival);
    return arrival;
}

static void take_statement(struct cursor *body, struct in_domain *domain, mono_ms saved_at)
{
    struct rate_statement statement = {.stated_in = domain->key.id};
    bool is_valid = rate_statement_take(&statement, body);
    statement.first_arrival = statement.last_arrival = take_arrival(body, domain->session->ingest);
    statement.export_ms = cursor_u64(body) & ARRIVAL_MASK;
    statement.uptime = cursor_u32(body);
    statement.used_at = saved_at - cursor_u32(body);
    if (is_valid && !body->failed)
        rates_add(domain, statement);
}

void context_save(struct buffer *out, const struct in_domain *domain)
{
    const struct domain_context *context = &domain->context;
    buffer_put_uint(out, 2, CONTEXT_SET_ID);
    buffer_put_uint(out, 4, 0);
    buffer_put_uint(out, 1, context->naming);
    put_exporter(out, &context->named_origin);
    put_exporter(out, &context->former_named_origin);
    buffer_put_uint(out, 8, context->boot_ms);
    buffer_put_uint(out, 8, domain->session->first_arrival);
    buffer_put_uint(out, 8, context->latest_arrival);
    buffer_put_uint(out, 8, context->rates_valid_from);
    buffer_put_uint(out, 1, context->has_flows);
    buffer_put_uint(out, 1, domain->saved_state.distrust);
    BUFFER_EACH (each, &rates_table_of(domain)->statements, const struct rate_statement)
        if (each->owner == domain)
            put_statement(out, each, domain->session->ingest->now);
}

bool context_is_next(struct cursor body)
{
    return cursor_u16(&body) == CONTEXT_SET_ID;
}

static void read_kept_options(struct in_domain *domain, struct header header)
{
    struct batch batch;
    LIST_EACH (in_template, &domain->templates[KIND_OPTIONS], struct in_template, node) {
        LIST_EACH (kept, &in_template->options, struct kept_record, node) {
            header.arrival = ++domain->session->ingest->arrivals;
            if (batch_take(&batch, in_template->layout, &(struct bytes){kept->record, kept->len}))
                context_read_options(domain, &batch, &header);
        }
    }
}

void context_restore(struct cursor *body, struct in_domain *domain, struct header header, mono_ms saved_at)
{
    struct ingest *ingest = domain->session->ingest;
    struct domain_context *context = &domain->context;
    context->latest_sequence = domain->saved_state.sequence;
    if (!body->rest.len) {
        read_kept_options(domain, header);
        return;
    }
    cursor_take(body, 2 + 4);
    context->naming = (enum origin_naming)size_min(cursor_u8(body), ORIGIN_IN_ORIGIN_RECORD);
    context->named_origin = take_exporter(body);
    context->former_named_origin = take_exporter(body);
    context->boot_ms = domain->protocol->boot_time_in_options * cursor_u64(body);
    domain->session->first_arrival = take_arrival(body, ingest);
    context->latest_arrival = take_arrival(body, ingest);
    context->rates_valid_from = 0;
    rates_end_before(domain, 0, take_arrival(body, ingest));
    context->has_flows = cursor_u8(body) != 0;
    domain->saved_state.distrust = cursor_u8(body);
    if (context->naming == ORIGIN_IN_ORIGIN_RECORD)
        rates_keep_apart(domain);
    context_configure(domain);
    while (body->rest.len)
        take_statement(body, domain, saved_at);
}
