/* Keeps a bounded table of the open connections of firewalls, and of the exporters that count flows. */
#include "weir/policy/steps/reported_flows.h"

#include "weir/base/table.h"

#include <stdlib.h>

/* The values of firewallEvent. */
enum { EVENT_CREATED = 1, EVENT_DELETED = 2, EVENT_UPDATED = 5 };

/* An ASA before version 8.4.5 gives the event in this NetFlow v9 field type. */
enum { ASA_EVENT_TYPE = 40005 };

static const element_id counters[] = {IE_initiatorOctets, IE_responderOctets, IE_initiatorPackets,
                                      IE_responderPackets};

enum report_kind { REPORT_CONNECTION, REPORT_FLOW_COUNT };

struct report_key {
    uint64_t flow_id;
    uint32_t domain, slot;
    uint8_t address[16];
    uint32_t address_len, kind;
};

struct report {
    struct table_entry entry;
    struct list node;
    struct report_key key;
    uint64_t counted[COUNT_OF(counters)]; /* the sums of the connection's updates */
    bool missed_updates;                  /* the connection is older than the table */
};

struct reported_flows {
    struct table table;
    struct list reports; /* the one that was used longest ago comes first */
    size_t count_max;
    uint64_t since_ms; /* the export time of the first event */
};

struct reported_flows *reported_flows_new(size_t memory)
{
    enum { OVERHEAD = 32 }; /* a report's share of the table's buckets, and the allocator's header */
    struct reported_flows *reported = calloc(1, sizeof *reported);
    if (reported) {
        list_init(&reported->reports);
        reported->count_max = size_max(memory / (sizeof(struct report) + OVERHEAD), 1);
    }
    return reported;
}

void reported_flows_free(struct reported_flows *reported)
{
    if (!reported)
        return;
    LIST_EACH (report, &reported->reports, struct report, node)
        free(report);
    table_free(&reported->table);
    free(reported);
}

void reported_flows_take_over(struct reported_flows *reported, struct reported_flows *former)
{
    reported->table = former->table;
    reported->since_ms = former->since_ms;
    former->table = (struct table){0};
    /* The new head joins the circle, and the former head leaves it. */
    list_append(&former->reports, &reported->reports);
    list_remove(&former->reports);
    list_init(&former->reports);
}

static struct report_key key_of(const struct flow_reporter *reporter, enum report_kind kind, uint64_t flow_id)
{
    const struct ip_address *address = &reporter->exporter.address;
    struct report_key key = {.flow_id = flow_id,
                             .domain = reporter->exporter.domain,
                             .slot = (uint32_t)reporter->slot,
                             .address_len = address->len,
                             .kind = kind};
    memcpy(key.address, address->bytes, address->len);
    return key;
}

static struct report *find(struct reported_flows *reported, const struct report_key *key)
{
    struct report *report = TABLE_FIND(&reported->table, key, struct report, entry);
    if (report)
        list_append(&reported->reports, &report->node);
    return report;
}

static void forget(struct reported_flows *reported, struct report *report)
{
    table_remove(&reported->table, &report->entry);
    list_remove(&report->node);
    free(report);
}

/* Returns NULL without memory. */
static struct report *add(struct reported_flows *reported, const struct report_key *key)
{
    while (reported->table.count >= reported->count_max)
        forget(reported, LIST_FIRST_ITEM(&reported->reports, struct report, node));
    struct report *report = calloc(1, sizeof *report);
    if (report) {
        report->key = *key;
        table_insert(&reported->table, &report->entry, &report->key, sizeof report->key);
        list_append(&reported->reports, &report->node);
    }
    return report;
}

bool reported_flows_trust_zero(struct reported_flows *reported, const struct flow_reporter *reporter,
                               const struct batch *batch)
{
    int field = layout_find(batch->layout, IE_deltaFlowCount);
    if (field < 0)
        return false;
    struct report_key key = key_of(reporter, REPORT_FLOW_COUNT, 0);
    if (find(reported, &key))
        return true;
    for (size_t i = 0; i < batch->count; i++) {
        if (record_number(batch->layout, batch_record(batch, i), field)) {
            add(reported, &key);
            return true;
        }
    }
    return false;
}

static int find_event(const struct layout *layout)
{
    int event = layout_find(layout, IE_firewallEvent);
    return event >= 0 ? event : layout_find(layout, element_numbered(0, ASA_EVENT_TYPE));
}

/* Firewalls that count in octetDeltaCount, as those of Palo Alto and Barracuda do, repeat nothing. */
bool layout_has_connection_events(const struct layout *layout)
{
    return layout_find(layout, IE_flowId) >= 0 && find_event(layout) >= 0 &&
           layout_find(layout, IE_octetDeltaCount) < 0;
}

/* One event, and the places of its counters in the copy of the records. An absent counter has no bytes. */
struct event {
    struct report_key key;
    uint64_t type, start_ms;
    struct {
        uint8_t *data;
        size_t len;
    } counters[COUNT_OF(counters)];
};

/* Returns whether a teardown repeats the updates. A firewall whose teardown has less traffic than the updates
 * does not send totals, unless the total has overflowed its field. */
static bool is_total(const struct event *event, const struct report *report)
{
    for (size_t i = 0; i < COUNT_OF(counters); i++) {
        struct bytes value = {event->counters[i].data, event->counters[i].len};
        bool overflowed = value.len < sizeof(uint64_t) && report->counted[i] >> 8 * value.len;
        if (!overflowed && load_uint(value) < report->counted[i])
            return false;
    }
    return true;
}

/* An ASA sends a last update just before the teardown. So nothing is left of a connection that is older than
 * the table: its earlier updates were counted before weir started. */
static void reduce_teardown(const struct event *event, const struct report *report)
{
    if (!is_total(event, report))
        return;
    for (size_t i = 0; i < COUNT_OF(counters); i++) {
        uint64_t total = load_uint((struct bytes){event->counters[i].data, event->counters[i].len});
        store_uint(event->counters[i].data, event->counters[i].len,
                   report->missed_updates ? 0 : total - size_min(total, report->counted[i]));
    }
}

/* Returns whether the event's connection has been reported before. */
static bool note_event(struct reported_flows *reported, const struct event *event)
{
    struct report *report = find(reported, &event->key);
    if (report && event->type == EVENT_CREATED) { /* the teardown was lost, and the ID is used again */
        forget(reported, report);
        report = NULL;
    }
    bool known = report;
    if (event->type == EVENT_DELETED) {
        if (known) {
            reduce_teardown(event, report);
            forget(reported, report);
        }
        return known;
    }
    if (!known && (report = add(reported, &event->key)))
        report->missed_updates =
            event->type == EVENT_UPDATED && event->start_ms && event->start_ms < reported->since_ms;
    for (size_t i = 0; report && i < COUNT_OF(counters); i++) {
        uint64_t value = load_uint((struct bytes){event->counters[i].data, event->counters[i].len});
        if (__builtin_add_overflow(report->counted[i], value, &report->counted[i]))
            report->counted[i] = UINT64_MAX;
    }
    return known;
}

uint64_t reported_flows_note_events(struct reported_flows *reported, const struct flow_reporter *reporter,
                                    const struct batch *batch, uint64_t mask, uint8_t *records)
{
    const struct layout *layout = batch->layout;
    int id = layout_find(layout, IE_flowId), type = find_event(layout),
        start = layout_find(layout, IE_flowStartMilliseconds), fields[COUNT_OF(counters)];
    for (size_t c = 0; c < COUNT_OF(counters); c++)
        fields[c] = layout_find(layout, counters[c]);
    if (!reported->since_ms)
        reported->since_ms = batch->context->export_ms;
    uint64_t known = 0;
    EACH_BIT (i, mask) {
        struct bytes record = batch_record(batch, i);
        struct event event = {.key = key_of(reporter, REPORT_CONNECTION, record_number(layout, record, id)),
                              .type = record_number(layout, record, type),
                              .start_ms = record_number(layout, record, start)};
        if (event.type != EVENT_CREATED && event.type != EVENT_DELETED && event.type != EVENT_UPDATED)
            continue;
        for (size_t c = 0; c < COUNT_OF(counters); c++) {
            struct bytes value = fields[c] < 0 ? (struct bytes){record.data, 0}
                                               : record_field(layout, record, (size_t)fields[c]);
            event.counters[c].data = records + (value.data - batch->at[0]);
            event.counters[c].len = value.len <= sizeof(uint64_t) ? value.len : 0;
        }
        known |= (uint64_t)note_event(reported, &event) << i;
    }
    return known;
}
