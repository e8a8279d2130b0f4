/* Reads the headers, blocks and items of RFC 6313 lists, and checks that the templates they refer to are
 * known. */
#include "weir/wire/record/structured.h"

#include <assert.h>

struct list_reader list_open(enum element_type type, struct bytes value)
{
    assert(type_info(type)->value_class == VALUE_LIST);
    struct list_reader reader = {.type = type, .cursor = cursor_over(value)};
    struct cursor *cursor = &reader.cursor;
    reader.semantic = cursor_u8(cursor);
    if (type == TYPE_basicList) {
        struct field *element = &reader.first.element;
        uint16_t id = cursor_u16(cursor);
        element->length = cursor_u16(cursor);
        element->element = id & 0x8000 ? ELEMENT(cursor_u32(cursor), id & 0x7fffU) : id;
        element->type = (uint8_t)element_type(element->element);
    } else if (type == TYPE_subTemplateList) {
        reader.first.template_id = cursor_u16(cursor);
    }
    reader.header = (struct bytes){value.data, value.len - cursor->rest.len};
    return reader;
}

bool list_next_block(struct list_reader *reader, struct list_block *block)
{
    struct cursor *cursor = &reader->cursor;
    if (reader->done || cursor->failed)
        return false;
    *block = reader->first;
    if (reader->type != TYPE_subTemplateMultiList) {
        block->items = cursor_take(cursor, cursor->rest.len);
        reader->done = true;
        return true;
    }
    if (!cursor->rest.len)
        return false;
    block->template_id = cursor_u16(cursor);
    /* The length includes these four bytes, except that RFC 6313 writes 0 for an empty block. A length of 1
     * to 3 wraps around in the subtraction, which fails the cursor. */
    size_t length = cursor_u16(cursor);
    block->items = cursor_take(cursor, length ? length - 4 : 0);
    return !cursor->failed;
}

bool list_next_value(struct cursor *items, const struct field *element, struct bytes *value)
{
    if (!items->rest.len)
        return false;
    /* Items of length 0 would never use up the block, so they fail the cursor. */
    *value = element->length ? field_take(element->length, items) : cursor_take(items, SIZE_MAX);
    return !items->failed;
}

bool list_next_record(struct cursor *items, const struct layout *layout, struct bytes *record)
{
    if (!items->rest.len)
        return false;
    size_t length = record_length(layout, items->rest);
    *record = cursor_take(items, length ? length : SIZE_MAX);
    return !items->failed;
}

static bool record_is_resolved(const struct layout *layout, struct bytes record, struct layout_source source,
                               unsigned depth);

static bool value_is_resolved(const struct field *field, struct bytes value, struct layout_source source,
                              unsigned depth)
{
    if (type_info(field->type)->value_class != VALUE_LIST || depth >= LIST_DEPTH_MAX)
        return true;
    struct list_reader reader = list_open(field->type, value);
    struct list_block block;
    bool resolved = true;
    while (resolved && list_next_block(&reader, &block)) {
        struct cursor items = cursor_over(block.items);
        struct bytes item;
        if (field->type == TYPE_basicList) {
            while (resolved && list_next_value(&items, &block.element, &item))
                resolved = value_is_resolved(&block.element, item, source, depth + 1);
            continue;
        }
        const struct layout *layout = source.find(source.owner, block.template_id);
        resolved = layout || !block.items.len;
        while (resolved && layout && layout->has_lists && list_next_record(&items, layout, &item))
            resolved = record_is_resolved(layout, item, source, depth + 1);
    }
    return resolved;
}

static bool record_is_resolved(const struct layout *layout, struct bytes record, struct layout_source source,
                               unsigned depth)
{
    struct cursor cursor = cursor_over(record);
    for (const struct field *field = layout->fields; field < layout->fields + layout->count; field++)
        if (!value_is_resolved(field, field_take(field->length, &cursor), source, depth))
            return false;
    return true;
}

bool lists_are_resolved(const struct layout *layout, struct bytes record, struct layout_source source)
{
    return record_is_resolved(layout, record, source, 0);
}
