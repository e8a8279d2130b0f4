/* Adds and frees the observation domains of a session, and keeps a sequence for each of their streams. */
#include "ingest/session/domain.h"

#include "ingest/context/context.h"
#include "ingest/hold.h"
#include "ingest/ingest_state.h"
#include "ingest/report.h"
#include "ingest/saved/saved_state.h"
#include "ingest/saved/template_check.h"
#include "ingest/session/exporter_host.h"
#include "ingest/session/in_template.h"

#include <assert.h>
#include <stdlib.h>

/* A domain without templates stays this long, so that its sequence number is still known. */
#define EMPTY_DOMAIN_LIFETIME SECONDS(60)

enum { DOMAINS_PER_SESSION = 4096, BROKER_STREAMS_MAX = 64 };

bool domain_charge_type(struct in_domain *domain, size_t cost)
{
    if (!exporter_host_charge(domain->session->host, cost))
        return false;
    domain->types_cost += cost;
    return true;
}

struct in_domain *domain_find(const struct session *session, const struct header *header)
{
    struct domain_key key = {header->domain, header->version};
    return TABLE_FIND(&session->by_key, &key, struct in_domain, entry);
}

/* A domain that goes on from a new port must not get back the rates that its reboot has ended. */
static uint64_t rates_valid_from_other_ports(const struct exporter_host *host, const struct header *header)
{
    uint64_t latest = 0;
    if (!host->has_rebooted_domain)
        return 0;
    LIST_EACH (session, &host->sessions, struct session, host_node) {
        const struct in_domain *same = domain_find(session, header);
        latest = same ? size_max(latest, same->context.rates_valid_from) : latest;
    }
    return latest;
}

enum reject domain_add(struct session *session, const struct header *header, struct in_domain **added)
{
    if (session->by_key.count >= DOMAINS_PER_SESSION || !exporter_host_charge(session->host, sizeof **added))
        return REJECT_DOMAIN_LIMIT;
    struct in_domain *domain = *added = calloc(1, sizeof *domain);
    if (!domain) {
        exporter_host_refund(session->host, sizeof *domain);
        return REJECT_NO_MEMORY;
    }
    domain->session = session;
    domain->protocol = input_protocol_of(header->version);
    assert(domain->protocol);
    domain->key = (struct domain_key){header->domain, header->version};
    domain->serial = ++session->ingest->domain_serial;
    domain->context.rates_valid_from = rates_valid_from_other_ports(session->host, header);
    context_configure(domain);
    list_init(&domain->templates[KIND_FLOW]);
    list_init(&domain->templates[KIND_OPTIONS]);
    list_init(&domain->awaited);
    list_init(&domain->list_waits);
    list_append(&session->domains, &domain->node);
    table_insert(&session->by_key, &domain->entry, &domain->key, sizeof domain->key);
    return REJECT_NONE;
}

struct stream_sequence {
    uint16_t stream;
    struct sequence sequence;
};

static struct stream_sequence *stream_sequences(const struct in_domain *domain, size_t *count)
{
    *count = domain->stream_sequences.len / sizeof(struct stream_sequence);
    return (struct stream_sequence *)domain->stream_sequences.data;
}

struct sequence *domain_sequence(struct in_domain *domain, uint16_t stream)
{
    if (!stream)
        return &domain->sequence;
    size_t count;
    struct stream_sequence *known = stream_sequences(domain, &count);
    for (size_t i = 0; i < count; i++)
        if (known[i].stream == stream)
            return &known[i].sequence;
    /* In a topic, each restart of a sender brings another stream, so the old ones must be dropped at some
     * point. */
    if (domain->session->ingest->settings->from_broker && count >= BROKER_STREAMS_MAX)
        domain_restart_sequences(domain);
    if (!exporter_host_charge(domain->session->host, sizeof *known))
        return NULL;
    struct stream_sequence *added = buffer_extend(&domain->stream_sequences, sizeof *added);
    if (!added) {
        exporter_host_refund(domain->session->host, sizeof *added);
        return NULL;
    }
    *added = (struct stream_sequence){.stream = stream};
    return &added->sequence;
}

/* Reports the loss in every gap whose time is over by `now`. */
static void settle_gaps(struct in_domain *domain, mono_ms now)
{
    size_t count;
    struct stream_sequence *streams = stream_sequences(domain, &count);
    report_loss(domain, sequence_settle(&domain->sequence, now));
    for (size_t i = 0; i < count; i++)
        report_loss(domain, sequence_settle(&streams[i].sequence, now));
}

void domain_restart_sequences(struct in_domain *domain)
{
    settle_gaps(domain, MONO_NEVER);
    exporter_host_refund(domain->session->host, domain->stream_sequences.len);
    buffer_free(&domain->stream_sequences);
    domain->sequence = (struct sequence){0};
}

void domain_free(struct in_domain *domain)
{
    struct session *session = domain->session;
    settle_gaps(domain, MONO_NEVER);
    domain_free_templates(domain);
    assert(!domain->held_sets && !domain->kept_options.count);
    context_free(domain);
    saved_state_forget_domain(domain);
    if (domain->user)
        session->ingest->sink.domain_gone(domain);
    exporter_host_refund(session->host, sizeof *domain + domain->types_cost + domain->stream_sequences.len);
    table_remove(&session->by_key, &domain->entry);
    list_remove(&domain->node);
    list_remove(&domain->stale_node);
    table_free(&domain->kept_options);
    buffer_free(&domain->stream_sequences);
    dictionary_free(&domain->types);
    free(domain);
}

void domain_hand_over(struct in_domain *domain)
{
    const struct ingest_sink *sink = &domain->session->ingest->sink;
    if (!list_linked(&domain->stale_node))
        return;
    list_remove(&domain->stale_node);
    domain->expiry_due = 0; /* the new settings may have a shorter template lifetime */
    domain->context.rates_check_due = 0;
    context_configure(domain);
    sink->take_over(sink->owner, domain);
}

void domain_forget_routing(struct in_domain *domain)
{
    for (enum record_kind kind = 0; kind < KIND_COUNT; kind++)
        LIST_EACH (in_template, &domain->templates[kind], struct in_template, node)
            in_template_drop_plans(in_template);
    if (domain->user)
        domain->session->ingest->sink.domain_gone(domain);
    domain->user = NULL;
}

void domain_tick(struct in_domain *domain)
{
    const struct ingest *ingest = domain->session->ingest;
    settle_gaps(domain, ingest->now);
    template_check_tick(domain);
    hold_release_lists(domain, false);
    if (ingest->now >= domain->expiry_due)
        domain_expire_templates(domain);
    if (!context_tick(domain) && !ingest->settings->reliable && !domain->by_id.count &&
        ingest->now - domain->last_seen >= EMPTY_DOMAIN_LIFETIME)
        domain_free(domain);
}

bool domain_booted_between(const struct in_domain *domain, const struct header *earlier,
                           const struct header *later)
{
    return domain->protocol->booted_between && domain->protocol->booted_between(earlier, later);
}
