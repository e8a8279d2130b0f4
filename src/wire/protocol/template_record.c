#include "weir/wire/protocol/template_record.h"

enum { ENTERPRISE_BIT = 0x8000 };

/* A field without bytes costs its reader time in every record and its sender nothing. */
enum { EMPTY_FIELDS_MAX = 64 };

/* v9 scope types are a number space of their own. Exporters that go beyond its five mean elements. */
static element_id netflow9_scope(element_id type)
{
    static const element_id scopes[] = {
        0, IE_exportingProcessId, IE_ingressInterface, IE_lineCardId, IE_meteringProcessId, IE_templateId};
    return type < COUNT_OF(scopes) ? scopes[type] : type;
}

/* The first v9 draft sends IPv6 addresses under the IPv4 types, with length 16. */
static void promote_to_ipv6(struct layout *layout)
{
    static const struct {
        element_id v4, v6, v4_length, v6_length;
    } twins[] = {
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
    for (size_t t = 0; t < COUNT_OF(twins); t++) {
        bool promoted = false;
        for (struct field *field = layout->fields; field < layout->fields + layout->count; field++) {
            if (field->element == twins[t].v4 && field->length == 16) {
                field->element = twins[t].v6;
                promoted = true;
            }
        }
        int mask = promoted && twins[t].v4_length ? layout_find(layout, twins[t].v4_length) : -1;
        if (mask >= 0 && layout_find(layout, twins[t].v4) < 0)
            layout->fields[mask].element = twins[t].v6_length;
    }
}

static struct field read_field(struct cursor *cursor, enum version version, bool scope)
{
    uint16_t type = cursor_u16(cursor);
    struct field field = {.element = type, .length = cursor_u16(cursor)};
    if (type & ENTERPRISE_BIT)
        field.element = ELEMENT(version == VERSION_IPFIX ? cursor_u32(cursor) : PEN_NETFLOW9, type & 0x7fffU);
    else if (scope && version == VERSION_NETFLOW9)
        field.element = netflow9_scope(type);
    return field;
}

static const char *check_layout(const struct layout *layout)
{
    size_t empty = 0;
    for (size_t i = 0; i < layout->count; i++)
        empty += layout->fields[i].length == 0;
    if (!layout->min_length)
        return "its records would have no bytes";
    if (layout->min_length > MESSAGE_MAX - IPFIX_HEADER_LEN - SET_HEADER_LEN)
        return "its records would not fit a message";
    return empty > EMPTY_FIELDS_MAX ? "it has more than 64 fields of length 0" : NULL;
}

/* Reads what follows the ID and `size`, which is a count of fields or, for v9 options, of bytes. */
static const char *read_layout(struct cursor *cursor, enum version version, size_t size,
                               struct template_record *record)
{
    size_t count = size, scope_count = 0, added = 0;
    if (record->kind == KIND_OPTIONS && version == VERSION_IPFIX) {
        scope_count = cursor_u16(cursor);
        if (!scope_count || scope_count > count)
            return scope_count ? "it has more scope fields than fields" : "it has no scope field";
    } else if (record->kind == KIND_OPTIONS) {
        size_t option_bytes = cursor_u16(cursor);
        if (size % 4 || option_bytes % 4)
            return "its scope or option length is not a multiple of 4";
        scope_count = size / 4;
        count = scope_count + option_bytes / 4;
        added = scope_count ? 0 : 1; /* IPFIX needs a scope: an empty one for the whole exporter */
    }
    if (count * 4 > cursor->rest.len)
        return "its fields overrun the set";

    struct layout *layout = record->layout = layout_new(added + count, added + scope_count);
    if (!layout)
        return "out of memory";
    if (added)
        layout->fields[0].element = IE_exportingProcessId;
    for (size_t i = 0; i < count; i++)
        layout->fields[added + i] = read_field(cursor, version, i < scope_count);
    if (version == VERSION_NETFLOW9)
        promote_to_ipv6(layout);
    layout_seal(layout);
    return cursor->failed ? "its fields overrun the set" : check_layout(layout);
}

bool template_record_next(struct set *set, enum version version, struct template_record *record)
{
    if (set->body.len < 4 || bytes_all_zero(set->body))
        return false;
    struct cursor cursor = cursor_over(set->body);
    *record = (struct template_record){
        .kind = set->type == SET_TYPE_TEMPLATES ? KIND_FLOW : KIND_OPTIONS,
        .id = cursor_u16(&cursor),
    };
    uint16_t size = cursor_u16(&cursor);
    bool withdrawal = size == 0 && version == VERSION_IPFIX;

    if (withdrawal && record->id == set->id)
        record->action = TEMPLATE_WITHDRAW_ALL;
    else if (record->id < FIRST_TEMPLATE_ID)
        record->fault = "its ID is below 256";
    else if (withdrawal)
        record->action = TEMPLATE_WITHDRAW;
    else
        record->fault = read_layout(&cursor, version, size, record);

    set->body = cursor.rest;
    if (record->fault) {
        layout_unref(record->layout);
        record->layout = NULL;
        record->action = TEMPLATE_INVALID;
        set->body.len = 0;
    }
    return true;
}

size_t template_record_size(const struct layout *layout)
{
    size_t size = layout->scope_count ? 6 : 4;
    for (size_t i = 0; i < layout->count; i++)
        size += element_pen(layout->fields[i].element) ? 8 : 4;
    return size;
}

void template_record_write(uint8_t *to, uint16_t id, const struct layout *layout)
{
    store_u16(to, id);
    store_u16(to + 2, layout->count);
    if (layout->scope_count)
        store_u16(to + 4, layout->scope_count);
    to += layout->scope_count ? 6 : 4;
    for (size_t i = 0; i < layout->count; i++) {
        const struct field *field = &layout->fields[i];
        uint32_t pen = element_pen(field->element);
        store_u16(to, element_number(field->element) | (pen ? ENTERPRISE_BIT : 0U));
        store_u16(to + 2, field->length);
        if (pen)
            store_u32(to + 4, pen);
        to += pen ? 8 : 4;
    }
}

void template_set_put(struct buffer *out, uint16_t id, const struct layout *layout)
{
    buffer_put_uint(out, 2, template_set_id(layout));
    buffer_put_uint(out, 4, template_record_size(layout));
    uint8_t *to = buffer_extend(out, template_record_size(layout));
    if (to)
        template_record_write(to, id, layout);
}

struct layout *template_set_take(struct cursor *cursor, uint16_t *id)
{
    struct set set = {.id = cursor_u16(cursor)};
    struct template_record record = {0};
    set.type = set.id == SET_TEMPLATES ? SET_TYPE_TEMPLATES : SET_TYPE_OPTIONS_TEMPLATES;
    set.body = cursor_take(cursor, cursor_u32(cursor));
    if (!template_record_next(&set, VERSION_IPFIX, &record) || !record.layout)
        cursor_take(cursor, SIZE_MAX);
    *id = record.id;
    return record.layout;
}
