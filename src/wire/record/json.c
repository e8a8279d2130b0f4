/* Formats each value of a record by its type, and nests the lists of RFC 6313 as JSON objects. What cannot be
 * decoded is written in hex, so no byte is lost. */
#include "weir/wire/record/json.h"

#include "weir/base/network/address.h"
#include "weir/wire/context/context.h"
#include "weir/wire/element/value.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

struct writer {
    struct buffer *out;
    struct layout_source list_layouts;
    struct element_names element_names;
    unsigned depth; /* of the list being written */
    size_t start;   /* where the line starts in `out` */
    bool too_long;  /* the line has passed LINE_MAX_FOR_LISTS */
};

/* Fields of length 0 take no room in a message, so a small list could make a line of any size. Once a line is
 * this long, lists of records are written in hex. */
enum { LINE_MAX_FOR_LISTS = 4 << 20 };

static void put_fields(struct writer *writer, const struct layout *layout, size_t count, struct bytes record);
static void put_value(struct writer *writer, element_id element, struct bytes value);

void json_put_string(struct buffer *out, struct bytes text)
{
    buffer_put_text(out, "\"");
    while (text.len) {
        size_t length = utf8_length(text);
        uint8_t first = text.data[0];
        if (!length)
            buffer_put_text(out, "\\ufffd");
        else if (first == '"' || first == '\\')
            buffer_printf(out, "\\%c", first);
        else if (first < 0x20 || first == 0x7f)
            buffer_printf(out, "\\u%04x", first);
        else if (first == 0xc2 && text.data[1] < 0xa0) /* the control characters U+0080 to U+009F */
            buffer_printf(out, "\\u%04x", text.data[1]);
        else
            buffer_put(out, text.data, length);
        text = bytes_skip(text, size_max(length, 1));
    }
    buffer_put_text(out, "\"");
}

static void put_hex(struct buffer *out, struct bytes value, const char *separator)
{
    static const char digits[] = "0123456789abcdef";
    buffer_put_text(out, "\"");
    for (size_t i = 0; i < value.len; i++) {
        buffer_put_text(out, i ? separator : "");
        buffer_put(out, (char[]){digits[value.data[i] >> 4], digits[value.data[i] & 15]}, 2);
    }
    buffer_put_text(out, "\"");
}

/* This avoids printf, which would take half of the time that a record needs. */
static void put_decimal(struct buffer *out, uint64_t number)
{
    char digits[20];
    size_t start = sizeof digits;
    do
        digits[--start] = (char)('0' + number % 10);
    while (number /= 10);
    buffer_put(out, digits + start, sizeof digits - start);
}

/* Writes 15 digits if they give the same number back, and else 17. Returns false for NaN and infinity, which
 * JSON lacks. */
static bool put_float(struct buffer *out, struct bytes value)
{
    double number;
    if (!value_float(value, &number) || !isfinite(number))
        return false;
    char text[32];
    snprintf(text, sizeof text, "%.15g", number);
    if (strtod(text, NULL) != number)
        snprintf(text, sizeof text, "%.17g", number);
    buffer_put_text(out, text);
    return true;
}

/* Writes the items of one block, and adds their number to `count`. Returns false if it cannot write them
 * all. */
static bool put_block(struct writer *writer, const struct list_reader *reader, const struct list_block *block,
                      size_t *count)
{
    struct cursor items = cursor_over(block->items);
    struct bytes item;
    if (reader->type == TYPE_basicList) {
        while (list_next_value(&items, &block->element, &item)) {
            buffer_put_text(writer->out, (*count)++ ? "," : "");
            put_value(writer, block->element.element, item);
        }
        return !items.failed;
    }
    const struct layout *layout = writer->list_layouts.find(writer->list_layouts.owner, block->template_id);
    if (!layout)
        return !block->items.len;
    while (list_next_record(&items, layout, &item)) {
        if ((writer->too_long |= writer->out->len - writer->start > LINE_MAX_FOR_LISTS))
            return false;
        buffer_printf(writer->out, "%s{\"_template\":%u", (*count)++ ? "," : "", block->template_id);
        put_fields(writer, layout, layout->count, item);
        buffer_put_text(writer->out, "}");
    }
    return !items.failed;
}

/* Returns false, and leaves the output as it was, if the list is malformed, too deep or too long, or if its
 * template is unknown. */
static bool put_list(struct writer *writer, enum element_type type, struct bytes value)
{
    static const char *const semantics[] = {"noneOf", "exactlyOneOf", "oneOrMoreOf", "allOf", "ordered"};
    struct list_reader reader = list_open(type, value);
    size_t start = writer->out->len, count = 0;
    buffer_printf(writer->out, "{\"_semantic\":\"%s\",\"%s\":[",
                  reader.semantic < COUNT_OF(semantics) ? semantics[reader.semantic] : "undefined",
                  type == TYPE_basicList
                      ? element_names_label(writer->element_names, reader.first.element.element).text
                      : "_records");
    bool ok = writer->depth++ < LIST_DEPTH_MAX;
    for (struct list_block block; ok && list_next_block(&reader, &block);)
        ok = put_block(writer, &reader, &block, &count);
    writer->depth--;
    buffer_put_text(writer->out, "]}");
    if (ok && !reader.cursor.failed)
        return true;
    writer->out->len = start;
    return false;
}

/* Returns false, and writes nothing, if the bytes are not a value of the type. */
static bool put_typed(struct writer *writer, enum element_type type, struct bytes value)
{
    struct buffer *out = writer->out;
    uint64_t number;
    int64_t signed_number;
    switch (type_info(type)->value_class) {
    case VALUE_UNSIGNED:
    case VALUE_TIME:
        if (!value_time(type, value, &number))
            return false;
        put_decimal(out, number);
        return true;
    case VALUE_SIGNED:
        if (!value_signed(value, &signed_number))
            return false;
        buffer_printf(out, "%" PRId64, signed_number);
        return true;
    case VALUE_FLOAT:
        return put_float(out, value);
    case VALUE_BOOLEAN:
        if (value.len != 1 || (value.data[0] != 1 && value.data[0] != 2))
            return false;
        buffer_put_text(out, value.data[0] == 1 ? "true" : "false");
        return true;
    case VALUE_MAC:
        put_hex(out, value, value.len == 6 ? ":" : "");
        return true;
    case VALUE_STRING:
        json_put_string(out, value_string(value));
        return true;
    case VALUE_ADDRESS: {
        if (value.len != type_info(type)->width)
            return false;
        struct ip_address address = ip_from_bytes(value);
        buffer_put_text(out, "\"");
        buffer_put_text(out, ip_label(&address).text);
        buffer_put_text(out, "\"");
        return true;
    }
    case VALUE_LIST:
        return put_list(writer, type, value);
    case VALUE_OCTETS:
        break;
    }
    return false;
}

static void put_value(struct writer *writer, element_id element, struct bytes value)
{
    if (!put_typed(writer, element_names_type(writer->element_names, element), value))
        put_hex(writer->out, value, "");
}

/* One field of a record, on its way to becoming a member of the JSON object. */
struct member {
    element_id element;
    const char *private_name; /* from a dictionary or a vendor; else NULL */
    struct bytes value;
    const struct member *next; /* the next field with the same element */
    bool is_repeat;            /* an earlier field has the same element */
    bool shares_name;          /* another element of the record has the same name */
};

static int compare_names(const struct member *a, const struct member *b)
{
    return a->private_name && b->private_name ? strcmp(a->private_name, b->private_name)
                                              : !a->private_name - !b->private_name;
}

/* Orders by private name, then by element, then by position in the record. */
static int compare_members(const void *one, const void *other)
{
    const struct member *a = *(struct member *const *)one, *b = *(struct member *const *)other;
    int order = compare_names(a, b);
    order = order ? order : (a->element > b->element) - (a->element < b->element);
    return order ? order : (a > b) - (a < b);
}

/* Finds the repeated elements and the shared names. It sorts because a template may have thousands of fields,
 * which is too many to compare in pairs. */
static void link_members(struct member **sorted, size_t count)
{
    qsort((void *)sorted, count, sizeof(struct member *), compare_members);
    for (size_t start = 0, end; start < count; start = end) {
        for (end = start + 1; end < count && !compare_names(sorted[start], sorted[end]); end++)
            if ((sorted[end]->is_repeat = sorted[end]->element == sorted[end - 1]->element))
                sorted[end - 1]->next = sorted[end];
        for (size_t i = start; i < end; i++)
            sorted[i]->shares_name =
                sorted[i]->private_name && sorted[start]->element != sorted[end - 1]->element;
    }
}

/* An object cannot have a key twice, so elements that share a name in one record are written as PEN/ID. */
static void put_member(struct writer *writer, const struct member *member)
{
    struct buffer *out = writer->out;
    buffer_put_text(out, ",\"");
    if (member->shares_name)
        buffer_printf(out, "%u/%u", element_pen(member->element), element_number(member->element));
    else
        buffer_put_text(out, element_names_label(writer->element_names, member->element).text);
    buffer_put_text(out, member->next ? "\":[" : "\":");
    for (const struct member *each = member; each; each = each->next) {
        put_value(writer, each->element, each->value);
        if (member->next)
            buffer_put_text(out, each->next ? "," : "]");
    }
}

static void put_fields(struct writer *writer, const struct layout *layout, size_t count, struct bytes record)
{
    struct member *members = malloc(count * (sizeof *members + sizeof(struct member *)) + 1);
    if (!members) {
        writer->out->failed = true;
        return;
    }
    struct member **sorted = (struct member **)(void *)(members + count);
    struct cursor cursor = cursor_over(record);
    for (size_t i = 0; i < count; i++) {
        const struct field *field = &layout->fields[i];
        members[i] =
            (struct member){field->element, element_names_private_name(writer->element_names, field->element),
                            .value = field_take(field->length, &cursor)};
        sorted[i] = &members[i];
    }
    link_members(sorted, count);
    for (size_t i = 0; i < count; i++)
        if (!members[i].is_repeat)
            put_member(writer, &members[i]);
    free(members);
}

/* Writes a key, its text and a comma, or nothing if `text` is NULL. */
static void put_meta_key(struct buffer *out, const char *key, const char *text)
{
    if (!text)
        return;
    buffer_printf(out, "\"%s\":", key);
    json_put_string(out, bytes_of_text(text));
    buffer_put_text(out, ",");
}

void json_put_line(struct buffer *out, const struct json_meta *meta, const struct layout *layout,
                   struct bytes record)
{
    struct writer writer = {out, meta->lists, meta->element_names, .start = out->len};
    buffer_put_text(out, "{");
    put_meta_key(out, "_route", meta->route);
    put_meta_key(out, "_output", meta->output);
    if (meta->exporter && meta->exporter->len)
        put_meta_key(out, "_exporter", ip_label(meta->exporter).text);
    put_meta_key(out, "_exporter_name", meta->exporter_name);
    put_meta_key(out, "_exporter_label", meta->exporter_label);
    buffer_printf(out, "\"_domain\":%u,\"_template\":%u,\"_kind\":\"%s\"", meta->domain, meta->template_id,
                  kind_name(layout_kind(layout)));
    double rate = meta->rate;
    size_t last = layout->count - 1;
    bool has_queued_rate = meta->is_queued_for_json && layout_kind(layout) == KIND_FLOW &&
                           layout->count > 1 && layout->fields[last].element == ELEMENT_QUEUED_RATE &&
                           value_float(record_field(layout, record, last), &rate);
    if (rate >= 1 && rate <= UINT32_MAX && layout_kind(layout) == KIND_FLOW)
        buffer_printf(out, ",\"_rate\":%.10g", rate);
    put_fields(&writer, layout, layout->count - has_queued_rate, record);
    buffer_put_text(out, "}\n");
}

void json_put_batch_line(struct buffer *out, const struct json_meta *meta, const struct batch *batch,
                         size_t index)
{
    struct json_meta own = *meta;
    own.rate = batch->context ? batch_rate(batch, index)->value : meta->rate;
    json_put_line(out, &own, batch->layout, batch_record(batch, index));
}
