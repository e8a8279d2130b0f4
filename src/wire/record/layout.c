/* Builds and compares layouts, and finds records and fields by them. A fixed layout needs only arithmetic;
 * any other needs a walk over the length prefixes. */
#include "weir/wire/record/layout.h"

#include "weir/base/table.h"

#include <assert.h>
#include <stdlib.h>

struct layout *layout_new(size_t count, size_t scope_count)
{
    assert(scope_count <= count);
    struct layout *layout = calloc(1, sizeof *layout + count * sizeof(struct field));
    if (!layout)
        return NULL;
    layout->references = 1;
    layout->count = count;
    layout->scope_count = scope_count;
    return layout;
}

void layout_seal(struct layout *layout)
{
    assert(layout->min_length == 0);
    bool has_ipv4 = false, has_ipv6 = false;
    layout->first_variable = layout->count;
    for (size_t i = 0; i < layout->count; i++) {
        struct field *field = &layout->fields[i];
        field->type = (uint8_t)element_type(field->element);
        field->offset = (uint32_t)layout->min_length;
        if (field->length == VARIABLE_LENGTH)
            layout->first_variable = size_min(layout->first_variable, i);
        layout->min_length += field->length == VARIABLE_LENGTH ? 1 : field->length;
        layout->has_lists |= type_info(field->type)->value_class == VALUE_LIST;
        layout->states_rate |= element_states_rate(field->element);
        has_ipv4 |= field->element == IE_sourceIPv4Address || field->element == IE_destinationIPv4Address;
        has_ipv6 |= field->element == IE_sourceIPv6Address || field->element == IE_destinationIPv6Address;
    }
    layout->has_both_families = has_ipv4 && has_ipv6;
}

struct layout *layout_of(const struct field *fields, size_t count, size_t scope_count)
{
    struct layout *layout = layout_new(count, scope_count);
    if (!layout)
        return NULL;
    memcpy(layout->fields, fields, count * sizeof *fields);
    layout_seal(layout);
    return layout;
}

struct layout *layout_ref(struct layout *layout)
{
    assert(layout->references > 0);
    layout->references++;
    return layout;
}

void layout_unref(struct layout *layout)
{
    assert(!layout || layout->references > 0);
    if (layout && --layout->references == 0)
        free(layout);
}

bool layout_equal(const struct layout *a, const struct layout *b)
{
    if (a->count != b->count || a->scope_count != b->scope_count)
        return false;
    for (size_t i = 0; i < a->count; i++)
        if (a->fields[i].element != b->fields[i].element || a->fields[i].length != b->fields[i].length)
            return false;
    return true;
}

uint64_t layout_hash(const struct layout *layout, uint64_t seed)
{
    uint64_t hash = seed + layout->scope_count;
    for (size_t i = 0; i < layout->count; i++) {
        uint64_t field = layout->fields[i].element << 16 | layout->fields[i].length;
        hash = hash_bytes(&field, sizeof field, hash);
    }
    return hash;
}

size_t layout_memory(const struct layout *layout)
{
    return sizeof *layout + layout->count * sizeof(struct field);
}

int layout_find(const struct layout *layout, element_id element)
{
    for (size_t i = 0; i < layout->count; i++)
        if (layout->fields[i].element == element)
            return (int)i;
    return -1;
}

const char *kind_name(enum record_kind kind)
{
    return kind == KIND_FLOW ? "flow" : "options";
}

void field_put_variable(struct buffer *out, struct bytes value)
{
    if (value.len >= 255)
        buffer_put_uint(out, 1, 255);
    buffer_put_uint(out, value.len >= 255 ? 2 : 1, value.len);
    buffer_put(out, value.data, value.len);
}

/* Returns a cursor at the start of the field `index`. Fields before the first variable-length one have
 * offsets, and need no walk. */
static struct cursor walk_to(const struct layout *layout, struct bytes data, size_t index)
{
    assert(layout->first_variable <= index && index <= layout->count);
    struct cursor cursor = cursor_over(data);
    cursor_take(&cursor, layout->fields[layout->first_variable].offset);
    for (size_t i = layout->first_variable; i < index; i++)
        field_take(layout->fields[i].length, &cursor);
    return cursor;
}

size_t record_length(const struct layout *layout, struct bytes data)
{
    if (layout_is_fixed(layout))
        return layout->min_length <= data.len ? layout->min_length : 0;
    struct cursor cursor = walk_to(layout, data, layout->count);
    return cursor.failed ? 0 : data.len - cursor.rest.len;
}

bool records_count(const struct layout *layout, struct bytes *body, size_t *count)
{
    assert(layout->min_length > 0);
    if (layout_is_fixed(layout)) {
        *count = body->len / layout->min_length;
        body->len = *count * layout->min_length;
        return true;
    }
    struct bytes rest = *body;
    for (*count = 0; rest.len >= layout->min_length; ++*count) {
        size_t length = record_length(layout, rest);
        if (!length)
            return false;
        rest = bytes_skip(rest, length);
    }
    body->len -= rest.len;
    return true;
}

struct bytes record_field(const struct layout *layout, struct bytes record, size_t index)
{
    assert(index < layout->count);
    const struct field *field = &layout->fields[index];
    if (index < layout->first_variable)
        return (struct bytes){record.data + field->offset, field->length};
    struct cursor cursor = walk_to(layout, record, index);
    return field_take(field->length, &cursor);
}

bool batch_take(struct batch *batch, const struct layout *layout, struct bytes *records)
{
    size_t count = 0;
    if (!records->len)
        return false;
    if (layout_is_fixed(layout)) {
        const uint8_t *at = records->data;
        size_t length = layout->min_length;
        count = size_min(records->len / length, BATCH_MAX);
        for (size_t i = 0; i < count; i++, at += length)
            batch->at[i] = at;
        *records = bytes_skip(*records, count * length);
    } else {
        for (size_t length; count < BATCH_MAX && (length = record_length(layout, *records)); count++) {
            batch->at[count] = records->data;
            *records = bytes_skip(*records, length);
        }
    }
    batch->at[count] = records->data;
    batch->layout = layout;
    batch->context = NULL;
    batch->count = count;
    return count > 0;
}

int layout_find_flow_time(const struct layout *layout, bool end)
{
    static const element_id times[][2] = {{IE_flowStartMilliseconds, IE_flowEndMilliseconds},
                                          {IE_flowStartMicroseconds, IE_flowEndMicroseconds},
                                          {IE_flowStartNanoseconds, IE_flowEndNanoseconds},
                                          {IE_flowStartSeconds, IE_flowEndSeconds},
                                          {IE_observationTimeMilliseconds, IE_observationTimeMilliseconds}};
    int index = -1;
    for (size_t i = 0; i < COUNT_OF(times) && index < 0; i++)
        index = layout_find(layout, times[i][end]);
    return index;
}

struct bytes records_skip(const struct layout *layout, struct bytes records, size_t count)
{
    if (layout_is_fixed(layout))
        return bytes_skip(records, count * layout->min_length);
    while (count--)
        records = bytes_skip(records, record_length(layout, records));
    return records;
}

struct bytes records_within(const struct layout *layout, struct bytes records, size_t room, size_t *count)
{
    struct bytes part = {records.data, size_min(records.len, room)};
    *count = part.len / layout->min_length;
    if (layout_is_fixed(layout))
        return (struct bytes){records.data, *count * layout->min_length};
    size_t size = 0;
    *count = 0;
    for (size_t next; (next = record_length(layout, bytes_skip(part, size))); size += next)
        ++*count;
    return (struct bytes){records.data, size};
}
