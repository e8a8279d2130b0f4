/* Undoes what another weir did to put records into a topic: its own domain IDs, and its repeats of options.
 */
#include "ingest/state.h"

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

static void restore_domains(const struct in_template *source, struct bytes records)
{
    const struct layout *layout = source->layout;
    for (struct cursor cursor = cursor_over(records); cursor.rest.len;) {
        for (const struct field *field = layout->fields; field < layout->fields + layout->count; field++) {
            struct bytes value = field_take(field->length, &cursor);
            if (field->element == IE_observationDomainId && value.len == 4)
                store_u32((uint8_t *)value.data, original_domain(source->domain, load_u32(value.data)));
        }
    }
}

/* The session and the domain now say what it did. That of an earlier mediator names another domain, and
 * stays. */
static bool is_origin_record(const struct in_template *source, struct bytes record)
{
    int index = layout_find(source->layout, IE_originalObservationDomainId);
    return index >= 0 && source->domain->alias != source->domain->key.id &&
           record_number(source->layout, record, index) == source->domain->key.id;
}

void deliver_relayed(struct in_template *source, const struct header *header, struct bytes records,
                     size_t before)
{
    struct in_domain *domain = source->domain;
    struct ingest *ingest = domain->session->ingest;
    domain->alias = ingest->relay.alias;
    if (domain->alias != domain->key.id && layout_find(source->layout, IE_observationDomainId) >= 0) {
        buffer_clear(&ingest->restored);
        buffer_put(&ingest->restored, records.data, records.len);
        if (ingest->restored.failed) {
            report_undecoded(domain, source->id, UNDECODED_NO_MEMORY);
            return;
        }
        restore_domains(source, records = buffer_bytes(&ingest->restored));
    }
    for (; records.len && source->layout->scope_count && before < ingest->relay.postmark.repeats; before++) {
        struct bytes record = {records.data, record_length(source->layout, records)};
        records = bytes_skip(records, record.len);
        if (!is_origin_record(source, record) && !memory_has_record(source, record))
            deliver_records(source, header, record);
    }
    if (records.len)
        deliver_records(source, header, records);
}

/* Standalone messages of one exporter can share a session whoever sent them. Others need their sender's
 * templates, and those of no exporter would only keep replacing each other's. */
static void take(struct ingest *ingest, const struct ip_address *exporter, struct postmark postmark,
                 struct bytes data)
{
    struct peer peer = {.endpoint = {*exporter, postmark.standalone && exporter->len ? 0 : postmark.stream}};
    struct message message;
    enum reject reason = postmark.damaged                  ? REJECT_DAMAGED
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
    ingest->relay = (struct relay){postmark, message.header.domain};
    if (postmark.standalone) {
        message.header.domain = postmark.domain;
        message.header.stream = postmark.stream;
    }
    datagram_decode(ingest, &peer, &message);
    ingest->relay.postmark.standalone = false;
}

void ingest_relayed(struct ingest *ingest, const struct ip_address *exporter, struct postmark postmark,
                    struct bytes data, mono_ms now)
{
    struct bundle bundle = data.len <= VALUE_MAX ? bundle_of(data) : (struct bundle){.rest = data};
    ingest->now = now;
    do
        take(ingest, exporter, postmark, bundle_take(&bundle));
    while (bundle.rest.len);
}

void ingest_restart_sequences(struct ingest *ingest)
{
    LIST_EACH (session, &ingest->sessions, struct session, node)
        LIST_EACH (domain, &session->domains, struct in_domain, node)
            domain_restart_sequences(domain);
}
