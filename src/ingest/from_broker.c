/* Undoes what another weir did to put records into a topic. It restores the exporter's domain IDs, and leaves
 * out the options records that are only repeated. */
#include "ingest/from_broker.h"

#include "ingest/context/context.h"
#include "ingest/deliver.h"
#include "ingest/ingest_state.h"
#include "ingest/report.h"
#include "ingest/saved/kept_options.h"
#include "ingest/session/domain.h"
#include "ingest/session/session.h"

/* A broker's default limit. A queue has no say within one value, so a longer one is rejected whole. */
enum { VALUE_MAX = 1 << 20 };

static uint32_t original_domain(const struct in_domain *domain, uint32_t alias)
{
    if (alias == domain->alias)
        return domain->key.id;
    LIST_EACH (other, &domain->session->domains, struct in_domain, node)
        if (other->alias == alias)
            return other->key.id;
    return alias;
}

static void restore_domains(const struct in_template *in_template, struct bytes records)
{
    const struct layout *layout = in_template->layout;
    for (struct cursor cursor = cursor_over(records); cursor.rest.len;) {
        for (const struct field *field = layout->fields; field < layout->fields + layout->count; field++) {
            struct bytes value = field_take(field->length, &cursor);
            if (field->element == IE_observationDomainId && value.len == 4)
                store_u32((uint8_t *)value.data, original_domain(in_template->domain, load_u32(value.data)));
        }
    }
}

/* The session and the domain now say what it did. That of an earlier mediator names another domain, and
 * stays. */
static bool is_origin_record(const struct in_template *in_template, struct bytes record)
{
    int index = layout_find(in_template->layout, IE_originalObservationDomainId);
    return index >= 0 && in_template->domain->alias != in_template->domain->key.id &&
           record_number(in_template->layout, record, index) == in_template->domain->key.id;
}

void deliver_broker_records(struct in_template *in_template, const struct header *header,
                            struct bytes records, size_t before)
{
    struct in_domain *domain = in_template->domain;
    struct ingest *ingest = domain->session->ingest;
    domain->alias = ingest->broker_message.alias;
    if (domain->alias != domain->key.id && layout_find(in_template->layout, IE_observationDomainId) >= 0) {
        buffer_clear(&ingest->restored);
        buffer_put(&ingest->restored, records.data, records.len);
        if (ingest->restored.failed) {
            report_undecoded(domain, in_template->id, UNDECODED_NO_MEMORY);
            return;
        }
        restore_domains(in_template, records = buffer_bytes(&ingest->restored));
    }
    for (; records.len && in_template->layout->scope_count && before < ingest->broker_message.meta.repeats;
         before++) {
        struct bytes record = {records.data, record_length(in_template->layout, records)};
        records = bytes_skip(records, record.len);
        struct batch batch;
        if (is_origin_record(in_template, record))
            continue;
        /* A repeat that is no news still keeps its sampling rate from expiring. */
        if (!kept_options_contain(in_template, record))
            deliver_records(in_template, header, record);
        else if (batch_take(&batch, in_template->layout, &record))
            context_read_options(domain, &batch, header);
    }
    if (records.len)
        deliver_records(in_template, header, records);
}

/* Self-contained messages of one exporter can share a session whoever sent them. Others need their sender's
 * templates, and those of no exporter would only keep replacing each other's. */
static void decode_broker_message(struct ingest *ingest, const struct ip_address *exporter,
                                  struct message_meta meta, struct bytes data)
{
    struct peer peer = {.endpoint = {*exporter, meta.self_contained && exporter->len ? 0 : meta.stream}};
    struct message message;
    enum reject reason = meta.damaged                      ? REJECT_DAMAGED
                         : data.len && data.data[0] == '{' ? REJECT_JSON
                         : data.len > MESSAGE_MAX          ? REJECT_TOO_LONG
                                                           : REJECT_NONE;
    if (reason) {
        ingest->counters.messages++;
        report_rejected(ingest, &peer, reason, "message rejected");
        return;
    }
    if (!message_accept(ingest, &peer, data, &message))
        return;
    ingest->broker_message = (struct broker_message){meta, message.header.domain};
    if (meta.self_contained) {
        message.header.domain = meta.domain;
        message.header.stream = meta.stream;
    }
    datagram_decode(ingest, &peer, &message);
    ingest->broker_message.meta.self_contained = false;
}

void ingest_broker_message(struct ingest *ingest, const struct ip_address *exporter, struct message_meta meta,
                           struct bytes data, mono_ms now)
{
    struct message_iterator iterator =
        data.len <= VALUE_MAX ? message_iterator_of(data) : (struct message_iterator){.rest = data};
    ingest->now = now;
    do
        decode_broker_message(ingest, exporter, meta, message_iterator_next(&iterator));
    while (iterator.rest.len);
}

void ingest_restart_sequences(struct ingest *ingest)
{
    LIST_EACH (session, &ingest->sessions, struct session, node)
        LIST_EACH (domain, &session->domains, struct in_domain, node)
            domain_restart_sequences(domain);
}
