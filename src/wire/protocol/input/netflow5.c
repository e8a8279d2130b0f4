/* NetFlow v5 as an input protocol. Its records have one fixed layout, so weir supplies the templates. */
#include "weir/wire/protocol/convert.h"
#include "weir/wire/protocol/input_protocol.h"

#include <assert.h>

enum { FLOWS_ID = 256, SAMPLED_FLOWS_ID = 257, RATE_ID = 258 };

enum { RATE_RECORD_LEN = 8 };

static bool identify(const uint8_t *start)
{
    return load_u16(start) == VERSION_NETFLOW5;
}

static enum reject frame(const uint8_t *start, size_t *length)
{
    size_t count = load_u16(start + 2);
    *length = NETFLOW5_HEADER_LEN + count * NETFLOW5_RECORD_LEN;
    return *length > MESSAGE_MAX ? REJECT_LENGTH_MISMATCH : REJECT_NONE;
}

static enum reject parse(struct cursor *cursor, struct message *message)
{
    cursor_u16(cursor); /* the version */
    size_t count = cursor_u16(cursor);
    message->header.uptime = cursor_u32(cursor);
    message->header.export_ms = cursor_u32(cursor) * 1000ULL;
    message->header.export_ms += cursor_u32(cursor) / 1000000; /* nanoseconds */
    message->header.sequence = cursor_u32(cursor);
    message->header.domain = cursor_u16(cursor);
    message->header.sampling = cursor_u16(cursor);
    message->length = NETFLOW5_HEADER_LEN + count * NETFLOW5_RECORD_LEN;
    return message_take_body(cursor, count * NETFLOW5_RECORD_LEN, message);
}

/* The header's sampling field has the mode in its top 2 bits, and the interval in the other 14. */
static uint32_t interval_of(uint32_t sampling)
{
    return sampling & 0x3fffU;
}

#define FIELD(name, bytes)                      \
    {                                           \
        .element = IE_##name, .length = (bytes) \
    }

/* The fields of a NetFlow v5 record, in their order on the wire. */
static const struct field flow_fields[] = {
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

static struct layout *flow_layout_new(void)
{
    return layout_of(flow_fields, COUNT_OF(flow_fields), 0);
}

static void engine_type(const struct field_input *from, uint8_t *to)
{
    *to = (uint8_t)(conversion_header(from)->domain >> 8);
}

static void engine_id(const struct field_input *from, uint8_t *to)
{
    *to = (uint8_t)conversion_header(from)->domain;
}

static void sampling_interval(const struct field_input *from, uint8_t *to)
{
    store_u32(to, interval_of(conversion_header(from)->sampling));
}

static void sampling_mode(const struct field_input *from, uint8_t *to)
{
    *to = (uint8_t)(conversion_header(from)->sampling >> 14);
}

/* The conversion drops the padding, makes the times absolute, and adds the engine from the header. With
 * `sampled`, it adds the sampling interval and mode too. */
static struct transform *flow_conversion_new(struct layout *layout, bool sampled)
{
    assert(layout->count == COUNT_OF(flow_fields));
    struct transform_field fields[COUNT_OF(flow_fields) + 4] = {0};
    size_t count = 0;
    for (size_t i = 0; i < layout->count; i++) {
        const struct field *in = &layout->fields[i];
        if (in->element == IE_paddingOctets)
            continue;
        fields[count] =
            (struct transform_field){.element = in->element, .length = in->length, .source = (int)i};
        conversion_replace_uptime(&fields[count++]);
    }
    conversion_compute(&fields[count++], IE_engineType, 1, engine_type);
    conversion_compute(&fields[count++], IE_engineId, 1, engine_id);
    if (sampled) {
        conversion_compute(&fields[count++], IE_samplingInterval, 4, sampling_interval);
        conversion_compute(&fields[count++], IE_samplingAlgorithm, 1, sampling_mode);
    }
    return transform_new(layout, fields, count);
}

/* The rate also goes into an options record, because nfcapd looks for it nowhere else. The mode is left out,
 * because nfcapd 1.7.1 ignores a rate that comes with one. */
static struct layout *rate_layout_new(void)
{
    static const struct field fields[] = {FIELD(observationDomainId, 4), FIELD(samplingInterval, 4)};
    return layout_of(fields, COUNT_OF(fields), 1);
}

static void write_rate(const struct header *header, uint8_t *to)
{
    store_u32(to, header->domain);
    /* No sampling is stated as 1, because a collector would multiply its counts by a rate of 0. */
    store_u32(to + 4, size_max(interval_of(header->sampling), 1));
}

static const struct fixed_template flows = {.id = FLOWS_ID, .layout_new = flow_layout_new};
static const struct fixed_template sampled_flows = {.id = SAMPLED_FLOWS_ID, .layout_new = flow_layout_new};
static const struct fixed_template rates = {.id = RATE_ID, .derived = true, .layout_new = rate_layout_new};

/* When the sampling changes, an options record with the new rate goes before the flows. */
static uint32_t decode(const struct message *message, uint32_t *last_sampling, struct record_sink sink)
{
    const struct header *header = &message->header;
    bool sampled = interval_of(header->sampling);
    if (header->sampling != *last_sampling && (sampled || interval_of(*last_sampling))) {
        uint8_t rate[RATE_RECORD_LEN];
        write_rate(header, rate);
        sink.take(sink.owner, &rates, (struct bytes){rate, sizeof rate});
    }
    *last_sampling = header->sampling;
    sink.take(sink.owner, sampled ? &sampled_flows : &flows, message->body);
    return (uint32_t)(message->body.len / NETFLOW5_RECORD_LEN);
}

static struct transform *make_conversion(struct layout *layout, uint16_t template_id, bool boot_time_known)
{
    (void)boot_time_known;
    if (template_id == RATE_ID)
        return conversion_new(layout, UPTIME_FROM_HEADER);
    return flow_conversion_new(layout, template_id == SAMPLED_FLOWS_ID);
}

const struct input_protocol input_netflow5 = {
    .name = "netflow5",
    .version = VERSION_NETFLOW5,
    .identify = identify,
    .frame = frame,
    .parse = parse,
    .decode = decode,
    .conversion_new = make_conversion,
    .sequence_unit = SEQUENCE_RECORDS,
};
