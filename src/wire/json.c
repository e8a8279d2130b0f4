#include "weir/wire/json.h"

#include "weir/base/address.h"
#include "weir/wire/value.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

struct writer {
    struct buffer *out;
    struct layout_source source;
    struct vocabulary vocabulary;
    unsigned depth;
};

static void put_fields(struct writer *writer, const struct layout *layout, struct bytes record);
static void put_value(struct writer *writer, const struct field *field, struct bytes value);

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
        else if (first == 0xc2 && text.data[1] < 0xa0) /* the second block of control characters */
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

static bool put_block(struct writer *writer, const struct list_reader *reader, const struct list_block *block,
                      size_t *count)
{
    struct cursor items = cursor_over(block->items);
    struct bytes item;
    if (reader->type == TYPE_basicList) {
        while (list_next_value(&items, &block->element, &item)) {
            buffer_put_text(writer->out, (*count)++ ? "," : "");
            put_value(writer, &block->element, item);
        }
        return !items.failed;
    }
    const struct layout *layout = writer->source.find(writer->source.owner, block->template_id);
    if (!layout)
        return !block->items.len;
    while (list_next_record(&items, layout, &item)) {
        buffer_printf(writer->out, "%s{\"_template\":%u", (*count)++ ? "," : "", block->template_id);
        put_fields(writer, layout, item);
        buffer_put_text(writer->out, "}");
    }
    return !items.failed;
}

static bool put_list(struct writer *writer, enum element_type type, struct bytes value)
{
    static const char *const semantics[] = {"noneOf", "exactlyOneOf", "oneOrMoreOf", "allOf", "ordered"};
    struct list_reader reader = list_open(type, value);
    size_t start = writer->out->len, count = 0;
    buffer_printf(writer->out, "{\"_semantic\":\"%s\",\"%s\":[",
                  reader.semantic < COUNT_OF(semantics) ? semantics[reader.semantic] : "undefined",
                  type == TYPE_basicList
                      ? vocabulary_label(writer->vocabulary, reader.first.element.element).text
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

/* False if the bytes are no value of the type. */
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
        buffer_printf(out, "%" PRIu64, number);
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
        buffer_printf(out, "\"%s\"", ip_label(&address).text);
        return true;
    }
    case VALUE_LIST:
        return put_list(writer, type, value);
    case VALUE_OCTETS:
        break;
    }
    return false;
}

static void put_value(struct writer *writer, const struct field *field, struct bytes value)
{
    if (!put_typed(writer, vocabulary_type(writer->vocabulary, field->element), value))
        put_hex(writer->out, value, "");
}

/* The index of the next occurrence of the element at `index`, or the layout's count. */
static size_t next_occurrence(const struct layout *layout, size_t index)
{
    size_t next = index + 1;
    while (next < layout->count && layout->fields[next].element != layout->fields[index].element)
        next++;
    return next;
}

/* An object cannot have a key twice, so elements that share a name in one record go by number. */
static struct label key_of(struct vocabulary vocabulary, const struct layout *layout, element_id element)
{
    struct label key = vocabulary_label(vocabulary, element);
    const char *name = vocabulary_private_name(vocabulary, element);
    for (size_t i = 0; name && i < layout->count; i++) {
        element_id other = layout->fields[i].element;
        const char *other_name = other == element ? NULL : vocabulary_private_name(vocabulary, other);
        if (other_name && strcmp(name, other_name) == 0)
            snprintf(key.text, sizeof key.text, "%u/%u", element_pen(element), element_number(element));
    }
    return key;
}

static void put_fields(struct writer *writer, const struct layout *layout, struct bytes record)
{
    for (size_t i = 0; i < layout->count; i++) {
        element_id element = layout->fields[i].element;
        if (layout_find(layout, element) != (int)i)
            continue;
        bool repeated = next_occurrence(layout, i) < layout->count;
        buffer_printf(writer->out, ",\"%s\":%s", key_of(writer->vocabulary, layout, element).text,
                      repeated ? "[" : "");
        for (size_t at = i; at < layout->count; at = next_occurrence(layout, at)) {
            buffer_put_text(writer->out, at == i ? "" : ",");
            put_value(writer, &layout->fields[at], record_field(layout, record, at));
        }
        buffer_put_text(writer->out, repeated ? "]" : "");
    }
}

void json_put_fields(struct buffer *out, const struct layout *layout, struct bytes record,
                     struct layout_source source, struct vocabulary vocabulary)
{
    put_fields(&(struct writer){.out = out, .source = source, .vocabulary = vocabulary}, layout, record);
}

static void put_context(struct buffer *out, const char *key, const char *text)
{
    if (!text)
        return;
    buffer_printf(out, "\"%s\":", key);
    json_put_string(out, bytes_of_text(text));
    buffer_put_text(out, ",");
}

void json_put_line(struct buffer *out, const struct record_context *about, const struct layout *layout,
                   struct bytes record)
{
    buffer_put_text(out, "{");
    put_context(out, "_route", about->route);
    put_context(out, "_output", about->output);
    if (about->exporter && about->exporter->len)
        put_context(out, "_exporter", ip_label(about->exporter).text);
    put_context(out, "_exporter_name", about->exporter_name);
    buffer_printf(out, "\"_domain\":%u,\"_template\":%u,\"_kind\":\"%s\"", about->domain, about->template_id,
                  kind_name(layout_kind(layout)));
    json_put_fields(out, layout, record, about->lists, about->vocabulary);
    buffer_put_text(out, "}\n");
}
