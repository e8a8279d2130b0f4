/* NetFlow v9 (RFC 3954) as an input protocol. Its templates are read into IPFIX elements. */
#include "weir/wire/protocol/convert.h"
#include "weir/wire/protocol/input_protocol.h"
#include "weir/wire/protocol/netflow9_export.h"

#include <stdlib.h>

static bool identify(const uint8_t *start)
{
    return load_u16(start) == VERSION_NETFLOW9;
}

/* A packet does not state its length, and its record count cannot be trusted. Only the length of its header
 * is known. */
static enum reject frame(const uint8_t *start, size_t *length)
{
    (void)start;
    *length = NETFLOW9_HEADER_LEN;
    return REJECT_NONE;
}

static enum reject parse(struct cursor *cursor, struct message *message)
{
    cursor_u16(cursor); /* the version */
    message->count = cursor_u16(cursor);
    message->header.uptime = cursor_u32(cursor);
    message->header.export_ms = cursor_u32(cursor) * 1000ULL;
    message->header.sequence = cursor_u32(cursor);
    message->header.domain = cursor_u32(cursor);
    message->body = cursor->rest;
    enum reject reason = cursor->failed ? REJECT_TRUNCATED : message_check_sets(message);
    message->length = NETFLOW9_HEADER_LEN + message->body.len;
    return reason;
}

/* Exporters that follow an early version of NetFlow v9 send IPv6 addresses under the IPv4 types, with length
 * 16. This gives those fields their IPv6 elements. A prefix length follows its address, unless the layout
 * still has the IPv4 address too. */
static void promote_to_ipv6(struct layout *layout)
{
    static const struct {
        element_id v4, v6, v4_length, v6_length;
    } pairs[] = {
        {IE_sourceIPv4Address, IE_sourceIPv6Address, IE_sourceIPv4PrefixLength, IE_sourceIPv6PrefixLength},
        {IE_destinationIPv4Address, IE_destinationIPv6Address, IE_destinationIPv4PrefixLength,
         IE_destinationIPv6PrefixLength},
        {IE_ipNextHopIPv4Address, IE_ipNextHopIPv6Address, 0, 0},
        {IE_bgpNextHopIPv4Address, IE_bgpNextHopIPv6Address, 0, 0},
        {IE_sourceIPv4Prefix, IE_sourceIPv6Prefix, 0, 0},
        {IE_destinationIPv4Prefix, IE_destinationIPv6Prefix, 0, 0},
        {IE_mplsTopLabelIPv4Address, IE_mplsTopLabelIPv6Address, 0, 0},
        {IE_exporterIPv4Address, IE_exporterIPv6Address, 0, 0},
        {IE_collectorIPv4Address, IE_collectorIPv6Address, 0, 0},
        {IE_postNATSourceIPv4Address, IE_postNATSourceIPv6Address, 0, 0},
        {IE_postNATDestinationIPv4Address, IE_postNATDestinationIPv6Address, 0, 0},
    };
    for (size_t t = 0; t < COUNT_OF(pairs); t++) {
        bool promoted = false;
        for (struct field *field = layout->fields; field < layout->fields + layout->count; field++) {
            if (field->element == pairs[t].v4 && field->length == 16) {
                field->element = pairs[t].v6;
                promoted = true;
            }
        }
        int mask = promoted && pairs[t].v4_length ? layout_find(layout, pairs[t].v4_length) : -1;
        if (mask >= 0 && layout_find(layout, pairs[t].v4) < 0)
            layout->fields[mask].element = pairs[t].v6_length;
    }
}

/* A field type with the top bit set has no enterprise number after it, so it gets PEN_NETFLOW9. */
static struct field read_field(struct cursor *cursor, bool scope)
{
    uint16_t type = cursor_u16(cursor);
    struct field field = {.element = type, .length = cursor_u16(cursor)};
    if (type & ENTERPRISE_BIT)
        field.element = ELEMENT(PEN_NETFLOW9, type & 0x7fffU);
    else if (scope)
        field.element = netflow9_scope_element(type);
    return field;
}

/* In a template, `size` counts the fields. In an options template, it counts the bytes that describe the
 * scope fields, and a second number counts the bytes that describe the others. */
static const char *read_layout(struct cursor *cursor, size_t size, struct template_record *record)
{
    size_t count = size, scope_count = 0, added = 0;
    if (record->kind == KIND_OPTIONS) {
        size_t option_bytes = cursor_u16(cursor);
        if (size % FIELD_SPECIFIER_LEN || option_bytes % FIELD_SPECIFIER_LEN)
            return "its scope or option length is not a multiple of 4";
        scope_count = size / FIELD_SPECIFIER_LEN;
        count = scope_count + option_bytes / FIELD_SPECIFIER_LEN;
        /* IPFIX needs a scope. A template without one gets an empty scope for the whole exporter. */
        added = scope_count ? 0 : 1;
    }
    if (count * FIELD_SPECIFIER_LEN > cursor->rest.len)
        return TEMPLATE_FAULT_OVERRUN;
    struct layout *layout = record->layout = layout_new(added + count, added + scope_count);
    if (!layout)
        return TEMPLATE_FAULT_NO_MEMORY;
    if (added)
        layout->fields[0].element = IE_exportingProcessId;
    for (size_t i = 0; i < count; i++)
        layout->fields[added + i] = read_field(cursor, i < scope_count);
    promote_to_ipv6(layout);
    return NULL;
}

static struct transform *make_conversion(struct layout *layout, uint16_t template_id, bool boot_time_known)
{
    (void)template_id, (void)boot_time_known;
    return conversion_new(layout, UPTIME_FROM_HEADER);
}

static bool booted_between(const struct header *earlier, const struct header *later)
{
    /* Export times are whole seconds, so the boot time may be wrong by one second. */
    int64_t boot = (int64_t)later->export_ms - later->uptime;
    if (boot <= (int64_t)earlier->export_ms + 1000)
        return false;
    /* Three other things look like a boot: an uptime that wraps, a clock that is stepped, and an uptime that
     * stands still. An uptime that wraps keeps pace with the clock, apart from some drift. In all three cases
     * the packet count goes on. */
    int64_t elapsed = (int64_t)(later->export_ms - earlier->export_ms);
    int64_t drift = (int32_t)(later->uptime - earlier->uptime - (uint32_t)elapsed);
    return llabs(drift) > 5000 + elapsed / 100 && later->uptime != earlier->uptime &&
           later->sequence != earlier->sequence + 1;
}

static const struct template_rules template_rules = {
    .set_id = 0,
    .options_set_id = 1,
    .apply_to_whole_message = true,
    .read_layout = read_layout,
};

const struct input_protocol input_netflow9 = {
    .name = "netflow9",
    .version = VERSION_NETFLOW9,
    .identify = identify,
    .frame = frame,
    .open_ended = true,
    .parse = parse,
    .templates = &template_rules,
    .conversion_new = make_conversion,
    .sequence_unit = SEQUENCE_PACKETS,
    .booted_between = booted_between,
};
