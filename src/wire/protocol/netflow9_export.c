/* Chooses the fields and scopes that a template has in NetFlow v9, and writes its template record. */
#include "weir/wire/protocol/netflow9_export.h"

#include "weir/wire/element/value.h"

#include <stdlib.h>

enum { SCOPE_SYSTEM = 1, SCOPE_INTERFACE, SCOPE_LINE_CARD, SCOPE_CACHE, SCOPE_TEMPLATE };
enum { DAY = 86400 };

/* A smaller record could not be told from the padding of its set. */
enum { SMALLEST_RECORD = 4 };

static const uint8_t zeros[4];

uint32_t netflow9_uptime(uint64_t export_seconds)
{
    return (uint32_t)((10ULL * DAY + export_seconds % (39ULL * DAY)) * 1000);
}

/* Writes an absolute time as milliseconds since the boot time that the header implies. */
static void since_boot(const struct field_input *from, uint8_t *to)
{
    const struct header *header = from->context;
    uint64_t time = value_milliseconds(from->field->type, from->value),
             boot = header->export_ms - header->uptime;
    store_u32(to, time < boot ? 0 : size_min(time - boot, UINT32_MAX));
}

/* NetFlow v9 has no enterprise numbers, variable lengths or lists. Times since the exporter's own boot are
 * left out too, because a collector would read them against the uptime in weir's header. */
static bool can_carry(const struct field *field)
{
    element_id forward = element_forward(field->element);
    return (!element_pen(field->element) || element_pen(field->element) == PEN_NETFLOW9) && field->length &&
           field->length != VARIABLE_LENGTH && type_info(field->type)->value_class != VALUE_LIST &&
           forward != IE_flowStartSysUpTime && forward != IE_flowEndSysUpTime &&
           forward != IE_systemInitTimeMilliseconds;
}

/* Returns the v9 scope type for an IPFIX scope element. It returns 0 if there is none, and the element then
 * becomes an ordinary field. */
static element_id scope_type(element_id element, bool own_address)
{
    switch (element) {
    case IE_exportingProcessId:
        return own_address ? SCOPE_SYSTEM : SCOPE_LINE_CARD;
    case IE_ingressInterface:
        return SCOPE_INTERFACE;
    case IE_observationDomainId:
    case IE_lineCardId:
        return SCOPE_LINE_CARD;
    case IE_meteringProcessId:
        return SCOPE_CACHE;
    case IE_templateId:
        return SCOPE_TEMPLATE;
    default:
        return 0;
    }
}

/* An options template needs a scope, so one that has none left gets Line Card 0. */
static size_t add_scopes(struct transform_field *fields, const struct layout *layout, bool own_address)
{
    size_t count = 0;
    for (size_t i = 0; i < layout->scope_count; i++) {
        const struct field *field = &layout->fields[i];
        if (can_carry(field) && scope_type(field->element, own_address))
            fields[count++] = (struct transform_field){scope_type(field->element, own_address), field->length,
                                                       true, .source = (int)i};
    }
    if (layout->scope_count && !count)
        fields[count++] = (struct transform_field){SCOPE_LINE_CARD, sizeof zeros, true, -1,
                                                   .constant = {zeros, sizeof zeros}};
    return count;
}

/* Adds the flow's start and end as uptimes, which is how v9 collectors expect them. */
static size_t add_uptimes(struct transform_field *fields, const struct layout *layout)
{
    size_t count = 0;
    for (int is_end = 0; is_end < 2; is_end++) {
        int source = layout_find_flow_time(layout, is_end);
        if (source >= 0)
            fields[count++] = (struct transform_field){is_end ? IE_flowEndSysUpTime : IE_flowStartSysUpTime,
                                                       4, .source = source, .compute = since_boot};
    }
    return count;
}

bool netflow9_template_make(struct netflow9_template *netflow9, struct layout *layout, bool own_address,
                            bool with_uptimes)
{
    struct transform_field *fields = calloc(layout->count + 4, sizeof *fields);
    *netflow9 = (struct netflow9_template){0};
    if (!fields)
        return false;
    size_t scopes = add_scopes(fields, layout, own_address), count = scopes, length = 0;
    bool is_flow = layout_kind(layout) == KIND_FLOW;
    for (size_t i = 0; i < layout->count; i++) {
        const struct field *field = &layout->fields[i];
        bool is_uptime = field->element == IE_flowStartSysUpTime || field->element == IE_flowEndSysUpTime;
        /* An uptime that add_uptimes replaces does not count as removed. */
        if (!can_carry(field))
            netflow9->removed +=
                field->length && !(is_uptime && is_flow &&
                                   layout_find_flow_time(layout, field->element == IE_flowEndSysUpTime) >= 0);
        else if (i >= layout->scope_count || !scope_type(field->element, own_address))
            fields[count++] = (struct transform_field){field->element, field->length, .source = (int)i};
    }
    count += is_flow && with_uptimes ? add_uptimes(fields + count, layout) : 0;
    bool has_content = count > scopes;
    for (size_t i = 0; i < count; i++)
        length += fields[i].length;
    if (length < SMALLEST_RECORD)
        fields[count++] = (struct transform_field){IE_paddingOctets, 3, .source = -1, .constant = {zeros, 3}};
    netflow9->transform = has_content ? transform_new(layout, fields, count) : NULL;
    free(fields);
    return netflow9->transform || !has_content;
}

/* The five scope types of NetFlow v9 have numbers of their own. An exporter that sends a higher number means
 * the element with that number. */
element_id netflow9_scope_element(element_id type)
{
    static const element_id scopes[] = {
        0, IE_exportingProcessId, IE_ingressInterface, IE_lineCardId, IE_meteringProcessId, IE_templateId};
    return type < COUNT_OF(scopes) ? scopes[type] : type;
}

struct layout *netflow9_layout_as_read(const struct layout *layout)
{
    struct layout *read = layout_new(layout->count, layout->scope_count);
    if (!read)
        return NULL;
    for (size_t i = 0; i < layout->count; i++) {
        element_id type = layout->fields[i].element;
        read->fields[i] =
            (struct field){.element = i < layout->scope_count ? netflow9_scope_element(type) : type,
                           .length = layout->fields[i].length};
    }
    layout_seal(read);
    return read;
}

size_t netflow9_template_size(const struct layout *layout)
{
    return (layout->scope_count ? 6 : 4) + 4 * layout->count;
}

void netflow9_template_write(uint8_t *to, uint16_t id, const struct layout *layout)
{
    store_u16(to, id);
    store_u16(to + 2, layout->scope_count ? 4 * layout->scope_count : layout->count);
    if (layout->scope_count)
        store_u16(to + 4, 4 * (layout->count - layout->scope_count));
    to += layout->scope_count ? 6 : 4;
    for (const struct field *field = layout->fields; field < layout->fields + layout->count;
         field++, to += 4) {
        store_u16(to, element_number(field->element) | (element_pen(field->element) ? 0x8000U : 0));
        store_u16(to + 2, field->length);
    }
}
