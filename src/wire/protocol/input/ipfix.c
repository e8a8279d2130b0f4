/* IPFIX (RFC 7011) as an input protocol. */
#include "weir/wire/protocol/convert.h"
#include "weir/wire/protocol/input_protocol.h"

static bool identify(const uint8_t *start)
{
    return load_u16(start) == VERSION_IPFIX;
}

static enum reject frame(const uint8_t *start, size_t *length)
{
    *length = load_u16(start + 2);
    return *length < IPFIX_HEADER_LEN ? REJECT_LENGTH_MISMATCH : REJECT_NONE;
}

static enum reject parse(struct cursor *cursor, struct message *message)
{
    cursor_u16(cursor); /* the version */
    message->length = cursor_u16(cursor);
    message->header.export_ms = cursor_u32(cursor) * 1000ULL;
    message->header.sequence = cursor_u32(cursor);
    message->header.domain = cursor_u32(cursor);
    if (message->length < IPFIX_HEADER_LEN)
        return REJECT_LENGTH_MISMATCH;
    /* Stray bytes may also follow the stated length, if they are too few to be a set. */
    size_t body_len = message->length - IPFIX_HEADER_LEN;
    if (body_len && cursor->rest.len > body_len && cursor->rest.len - body_len < SET_HEADER_LEN)
        cursor->rest.len = body_len;
    enum reject reason = message_take_body(cursor, body_len, message);
    return reason ? reason : message_check_sets(message);
}

static struct field read_field(struct cursor *cursor)
{
    uint16_t type = cursor_u16(cursor);
    struct field field = {.element = type, .length = cursor_u16(cursor)};
    if (type & ENTERPRISE_BIT)
        field.element = ELEMENT(cursor_u32(cursor), type & 0x7fffU);
    return field;
}

/* The number after the template ID counts all fields, including the scope fields. */
static const char *read_layout(struct cursor *cursor, size_t count, struct template_record *record)
{
    size_t scope_count = 0;
    if (record->kind == KIND_OPTIONS) {
        scope_count = cursor_u16(cursor);
        if (!scope_count)
            return "it has no scope field";
        if (scope_count > count)
            return "it has more scope fields than fields";
    }
    if (count * FIELD_SPECIFIER_LEN > cursor->rest.len)
        return TEMPLATE_FAULT_OVERRUN;
    record->layout = layout_new(count, scope_count);
    if (!record->layout)
        return TEMPLATE_FAULT_NO_MEMORY;
    for (size_t i = 0; i < count; i++)
        record->layout->fields[i] = read_field(cursor);
    return NULL;
}

static struct transform *make_conversion(struct layout *layout, uint16_t template_id, bool boot_time_known)
{
    (void)template_id;
    return conversion_new(layout, boot_time_known ? UPTIME_FROM_KNOWN_BOOT : UPTIME_FROM_RECORD);
}

static const struct template_rules template_rules = {
    .set_id = SET_TEMPLATES,
    .options_set_id = SET_OPTIONS_TEMPLATES,
    .has_withdrawals = true,
    .read_layout = read_layout,
};

const struct input_protocol input_ipfix = {
    .name = "ipfix",
    .version = VERSION_IPFIX,
    .identify = identify,
    .frame = frame,
    .parse = parse,
    .templates = &template_rules,
    .conversion_new = make_conversion,
    .boot_time_in_options = true,
    .sequence_unit = SEQUENCE_RECORDS,
};
