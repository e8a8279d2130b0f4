#include "weir/wire/protocol/convert.h"

#include "weir/wire/element/value.h"

#include <stdlib.h>

/* How far a time may lie ahead of its message before another reading of it is likelier. */
enum { LEAD_MAX_MS = 86400000 };

static const struct header *header_of(const struct field_input *from)
{
    return ((const struct conversion_clock *)from->context)->header;
}

/* The signed difference survives the wrap of the uptime, and stamps slightly ahead of the header. */
static void from_header_uptime(const struct field_input *from, uint8_t *to)
{
    const struct header *header = header_of(from);
    uint32_t stamp = (uint32_t)load_uint(from->value);
    int64_t age = (int32_t)(header->uptime - stamp);
    if (age < -LEAD_MAX_MS && stamp <= header->uptime) /* no lead at all, but more than 24 days old */
        age = header->uptime - stamp;
    store_u64(to, age > (int64_t)header->export_ms ? 0 : header->export_ms - (uint64_t)age);
}

/* The uptime wraps every 2^32 ms; add as many wraps as fit before the export time. */
static void store_since_boot(const struct field_input *from, uint64_t boot_ms, uint8_t *to)
{
    uint64_t time = boot_ms + load_uint(from->value), export_ms = header_of(from)->export_ms;
    if (export_ms > time)
        time += (export_ms - time + LEAD_MAX_MS) >> 32 << 32;
    store_u64(to, time);
}

static void from_known_boot(const struct field_input *from, uint8_t *to)
{
    store_since_boot(from, ((const struct conversion_clock *)from->context)->boot_ms, to);
}

static void from_boot_in_record(const struct field_input *from, uint8_t *to)
{
    size_t index = (size_t)layout_find(from->layout, IE_systemInitTimeMilliseconds);
    store_since_boot(from, load_uint(record_field(from->layout, from->record, index)), to);
}

static void from_delta(const struct field_input *from, uint8_t *to)
{
    uint64_t export_us = header_of(from)->export_ms * 1000, delta = load_uint(from->value);
    store_u64(to, time_to_wire(TYPE_dateTimeMicroseconds, delta > export_us ? 0 : export_us - delta));
}

static void to_u16(const struct field_input *from, uint8_t *to)
{
    store_u16(to, load_uint(from->value));
}

static void to_u32(const struct field_input *from, uint8_t *to)
{
    store_u32(to, load_uint(from->value));
}

static void compute(struct transform_field *field, element_id element, uint16_t length, compute_fn *function)
{
    field->element = element;
    field->length = length;
    field->compute = function;
}

static const struct {
    element_id uptime, absolute;
} uptimes[] = {
    {IE_flowStartSysUpTime, IE_flowStartMilliseconds},
    {IE_flowEndSysUpTime, IE_flowEndMilliseconds},
    {ELEMENT(PEN_REVERSE, IE_flowStartSysUpTime), ELEMENT(PEN_REVERSE, IE_flowStartMilliseconds)},
    {ELEMENT(PEN_REVERSE, IE_flowEndSysUpTime), ELEMENT(PEN_REVERSE, IE_flowEndMilliseconds)},
};

static bool is_integer(const struct field *field)
{
    return field->length >= 1 && field->length <= 8;
}

/* The index of an uptime whose absolute twin is missing, or -1. */
static int lone_uptime(const struct layout *layout, size_t which)
{
    int index = layout_find(layout, uptimes[which].uptime);
    if (index < 0 || !is_integer(&layout->fields[index]) || layout_find(layout, uptimes[which].absolute) >= 0)
        return -1;
    return index;
}

static bool has_boot_time(const struct layout *layout)
{
    int index = layout_find(layout, IE_systemInitTimeMilliseconds);
    return index >= 0 && layout->fields[index].length == 8;
}

bool conversion_wants_boot_time(const struct layout *layout)
{
    for (size_t which = 0; which < COUNT_OF(uptimes); which++)
        if (lone_uptime(layout, which) >= 0)
            return !has_boot_time(layout);
    return false;
}

static void convert_field(struct transform_field *field, const struct field *in)
{
    element_id forward = element_forward(in->element);
    uint32_t pen = element_pen(in->element);
    bool empty_scope = field->scope && in->length == 0; /* as from a Juniper SRX */

    if (forward == IE_flowStartDeltaMicroseconds && is_integer(in))
        compute(field, ELEMENT(pen, IE_flowStartMicroseconds), 8, from_delta);
    else if (forward == IE_flowEndDeltaMicroseconds && is_integer(in))
        compute(field, ELEMENT(pen, IE_flowEndMicroseconds), 8, from_delta);
    /* An output writes its own IDs into these two, and needs their full width. */
    else if (in->element == IE_templateId && in->length != 2 && in->length)
        compute(field, in->element, 2, to_u16);
    else if ((in->element == IE_observationDomainId && in->length != 4 && in->length) ||
             (empty_scope && type_info(in->type)->width == 4))
        compute(field, in->element, 4, to_u32);
}

struct transform *conversion_new(struct layout *layout, enum version version, bool boot_time_known)
{
    struct transform_field *fields = transform_fields_of(layout, COUNT_OF(uptimes));
    if (!fields)
        return NULL;
    size_t count = layout->count;
    for (size_t i = 0; i < count; i++)
        convert_field(&fields[i], &layout->fields[i]);

    /* A v9 uptime means nothing without its header, and is replaced. An IPFIX uptime stays valid
     * beside the exporter's boot time, so the absolute time is added. */
    compute_fn *since_boot = has_boot_time(layout) ? from_boot_in_record
                             : boot_time_known     ? from_known_boot
                                                   : NULL;
    for (size_t which = 0; which < COUNT_OF(uptimes); which++) {
        int index = lone_uptime(layout, which);
        if (index >= 0 && version == VERSION_NETFLOW9) {
            compute(&fields[index], uptimes[which].absolute, 8, from_header_uptime);
        } else if (index >= 0 && since_boot) {
            fields[count].source = index;
            compute(&fields[count++], uptimes[which].absolute, 8, since_boot);
        }
    }
    struct transform *transform = transform_new(layout, fields, count);
    free(fields);
    return transform;
}

#define FIELD(name, bytes)                      \
    {                                           \
        .element = IE_##name, .length = (bytes) \
    }

static const struct field netflow5_fields[] = {
    FIELD(sourceIPv4Address, 4),
    FIELD(destinationIPv4Address, 4),
    FIELD(ipNextHopIPv4Address, 4),
    FIELD(ingressInterface, 2),
    FIELD(egressInterface, 2),
    FIELD(packetDeltaCount, 4),
    FIELD(octetDeltaCount, 4),
    FIELD(flowStartSysUpTime, 4),
    FIELD(flowEndSysUpTime, 4),
    FIELD(sourceTransportPort, 2),
    FIELD(destinationTransportPort, 2),
    FIELD(paddingOctets, 1),
    FIELD(tcpControlBits, 1),
    FIELD(protocolIdentifier, 1),
    FIELD(ipClassOfService, 1),
    FIELD(bgpSourceAsNumber, 2),
    FIELD(bgpDestinationAsNumber, 2),
    FIELD(sourceIPv4PrefixLength, 1),
    FIELD(destinationIPv4PrefixLength, 1),
    FIELD(paddingOctets, 2),
};

struct layout *netflow5_layout(void)
{
    return layout_of(netflow5_fields, COUNT_OF(netflow5_fields), 0);
}

static void engine_type(const struct field_input *from, uint8_t *to)
{
    *to = (uint8_t)(header_of(from)->domain >> 8);
}

static void engine_id(const struct field_input *from, uint8_t *to)
{
    *to = (uint8_t)header_of(from)->domain;
}

static void sampling_interval(const struct field_input *from, uint8_t *to)
{
    store_u32(to, netflow5_interval(header_of(from)->sampling));
}

static void sampling_mode(const struct field_input *from, uint8_t *to)
{
    *to = (uint8_t)(header_of(from)->sampling >> 14);
}

struct transform *netflow5_conversion_new(struct layout *layout, bool sampled)
{
    struct transform_field fields[COUNT_OF(netflow5_fields) + 4] = {0};
    size_t count = 0;
    for (size_t i = 0; i < layout->count; i++) {
        const struct field *in = &layout->fields[i];
        if (in->element == IE_paddingOctets)
            continue;
        fields[count] =
            (struct transform_field){.element = in->element, .length = in->length, .source = (int)i};
        for (size_t which = 0; which < COUNT_OF(uptimes); which++)
            if (in->element == uptimes[which].uptime)
                compute(&fields[count], uptimes[which].absolute, 8, from_header_uptime);
        count++;
    }
    compute(&fields[count++], IE_engineType, 1, engine_type);
    compute(&fields[count++], IE_engineId, 1, engine_id);
    if (sampled) {
        compute(&fields[count++], IE_samplingInterval, 4, sampling_interval);
        compute(&fields[count++], IE_samplingAlgorithm, 1, sampling_mode);
    }
    return transform_new(layout, fields, count);
}

struct layout *netflow5_rate_layout(void)
{
    static const struct field fields[] = {FIELD(observationDomainId, 4), FIELD(samplingInterval, 4)};
    return layout_of(fields, COUNT_OF(fields), 1);
}

void netflow5_rate_write(const struct header *header, uint8_t *to)
{
    store_u32(to, header->domain);
    store_u32(to + 4, size_max(netflow5_interval(header->sampling), 1)); /* 0 must never scale anything */
}
