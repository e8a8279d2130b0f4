/* Reads and writes template records. The fields of a record are read by its protocol, and checked here. */
#include "weir/wire/protocol/template_record.h"

#include "weir/wire/protocol/input_protocol.h"

#include <assert.h>

/* Fields of length 0 are limited, because each costs weir time in every record and costs the exporter
 * nothing. */
enum { EMPTY_FIELDS_MAX = 64 };

/* Returns NULL, or the reason why weir cannot use the layout. */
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

/* Reads the rest of a record that defines a template. Returns NULL, or what is wrong with the template. */
static const char *read_definition(const struct template_rules *rules, struct cursor *cursor, size_t size,
                                   struct template_record *record)
{
    const char *fault = rules->read_layout(cursor, size, record);
    if (fault)
        return fault;
    layout_seal(record->layout);
    return cursor->failed ? TEMPLATE_FAULT_OVERRUN : check_layout(record->layout);
}

bool template_record_next(struct set *set, enum version version, struct template_record *record)
{
    const struct template_rules *rules = input_protocol_of(version)->templates;
    assert(rules);
    /* What is too short for a record, or all zeros, is padding. */
    if (set->body.len < 4 || bytes_all_zero(set->body))
        return false;
    struct cursor cursor = cursor_over(set->body);
    *record = (struct template_record){
        .kind = set->type == SET_TYPE_TEMPLATES ? KIND_FLOW : KIND_OPTIONS,
        .id = cursor_u16(&cursor),
    };
    uint16_t size = cursor_u16(&cursor);
    bool withdrawal = size == 0 && rules->has_withdrawals;

    if (withdrawal && record->id == set->id)
        record->action = TEMPLATE_WITHDRAW_ALL;
    else if (record->id < FIRST_TEMPLATE_ID)
        record->fault = "its ID is below 256";
    else if (withdrawal)
        record->action = TEMPLATE_WITHDRAW;
    else
        record->fault = read_definition(rules, &cursor, size, record);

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
        cursor_take(cursor, SIZE_MAX); /* fails the cursor */
    *id = record.id;
    return record.layout;
}
