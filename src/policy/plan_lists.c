/* Rewrites RFC 6313 lists for an output. Content that cannot be read may hold a template ID or a field that
 * the steps remove, so it is left out. The rest of the record is still sent. */
#include "policy/plan_builder.h"
#include "weir/policy/plan.h"
#include "weir/wire/element/value.h"
#include "weir/wire/record/structured.h"

#include <assert.h>

/* A list that the steps make longer than this many bytes is emptied. */
enum { LIST_MAX = 65000 };

static void put_prefixed(enum element_type type, struct bytes value, bool long_prefix,
                         struct list_context *context, struct buffer *out);

static void patch_u16(struct buffer *out, size_t at, uint64_t value)
{
    if (!out->failed)
        store_u16(out->data + at, value);
}

/* Applies the steps to `item`, the field that stands for all items of a basicList. Returns false if the items
 * must go, and then sets `*withheld` if that is because they may be private. */
static bool plan_items(const struct list_context *context, struct transform_field *item,
                       struct field_work *work, bool *withheld)
{
    const struct route_state *route_state = context->route_state;
    const struct route *route = route_state->route;
    struct plan_builder builder = {.fields = item,
                                   .count = 1,
                                   .works = work,
                                   .element_names = {route->dictionary, context->exporter_types}};
    for (size_t i = 0; builder.count && i < route->step_count; i++)
        plan_builder_apply(&builder, route->steps[i].ops->apply_in_lists, &route->steps[i],
                           route_state->step_states[i]);
    assert(builder.count <= 1);
    plan_builder_finish(&builder);
    *withheld = builder.any_withheld;
    return builder.count == 1;
}

/* Appends the value that the steps give to one item of a basicList. */
static void put_changed_item(const struct transform_field *planned, const struct field *element,
                             struct bytes item, struct list_context *context, struct buffer *out)
{
    if (planned->constant.data) {
        buffer_put(out, planned->constant.data, planned->constant.len);
        return;
    }
    struct field_input input = {
        .context = context, .argument = planned->argument, .field = element, .value = item};
    uint8_t *to = buffer_extend(out, planned->length);
    if (to)
        planned->compute(&input, to);
}

/* Copies whole items as the exporter wrote them, except that strings are made well-formed UTF-8. */
static void put_plain_items(const struct field *element, struct bytes items, struct list_context *context,
                            struct buffer *out)
{
    struct element_names element_names = {context->route_state->route->dictionary, context->exporter_types};
    size_t start = out->len;
    buffer_put(out, items.data, items.len);
    if (out->failed || element_names_type(element_names, element->element) != TYPE_string)
        return;
    struct cursor cursor = cursor_over(items);
    for (struct bytes item; list_next_value(&cursor, element, &item);)
        context->fixed_strings += value_fix_utf8(out->data + start + (item.data - items.data), item.len);
}

/* Appends a basicList. Returns false if part of it could not be read. */
static bool put_basic_list(struct list_reader *reader, struct list_context *context, struct buffer *out)
{
    struct list_block block;
    if (!list_next_block(reader, &block))
        return false;
    size_t start = out->len;
    buffer_put(out, reader->header.data, reader->header.len);
    struct transform_field planned = {.element = block.element.element, .length = block.element.length};
    struct field_work work = {0};
    bool withheld = false;
    if (!plan_items(context, &planned, &work, &withheld)) {
        context->withheld += withheld && block.items.len;
        return true;
    }

    bool nested = type_info(block.element.type)->value_class == VALUE_LIST;
    bool changed = planned.compute || planned.constant.data;
    /* The length of the items follows the semantic and the field ID in the header. */
    patch_u16(out, start + 3, nested ? VARIABLE_LENGTH : planned.length);
    struct cursor items = cursor_over(block.items);
    const uint8_t *end = block.items.data;
    for (struct bytes item; list_next_value(&items, &block.element, &item); end = item.data + item.len) {
        if (changed)
            put_changed_item(&planned, &block.element, item, context, out);
        else if (nested)
            put_prefixed(block.element.type, item, item.data - end == 3, context, out);
    }
    if (!nested && !changed)
        put_plain_items(&block.element, (struct bytes){block.items.data, (size_t)(end - block.items.data)},
                        context, out);
    return !items.failed;
}

/* Appends the records of one template inside a list. Returns false if one of them is cut short. */
static bool put_records(struct bytes records, const struct plan *plan, struct list_context *context,
                        struct buffer *out)
{
    struct cursor items = cursor_over(records);
    for (struct bytes record;
         plan && plan->transform && list_next_record(&items, plan->transform->from, &record);) {
        size_t start = out->len;
        transform_append_record(plan->transform, record, context, out);
        if (plan->string_count && !out->failed)
            context->fixed_strings += plan_fix_utf8(plan, out->data + start, out->len - start);
        context->withheld += plan->withheld;
    }
    return !items.failed;
}

/* Appends a subTemplateList or a subTemplateMultiList. Returns false if part of it could not be read. */
static bool put_template_list(struct list_reader *reader, struct list_context *context, struct buffer *out)
{
    bool multi = reader->type == TYPE_subTemplateMultiList, whole = true;
    buffer_put_uint(out, 1, reader->semantic);
    for (struct list_block block; list_next_block(reader, &block);) {
        struct sub_plan plan = {.template_id = block.template_id};
        if (!context->resolve(context->owner, block.template_id, &plan) && block.items.len)
            whole = false;
        bool emptied = !plan.plan || !plan.plan->transform;
        context->withheld += plan.plan && emptied && block.items.len ? plan.plan->withheld : 0;
        if (multi && emptied)
            continue;
        size_t start = out->len;
        buffer_put_uint(out, 2, plan.template_id);
        buffer_put_uint(out, multi ? 2 : 0, 0);
        whole &= put_records(block.items, plan.plan, context, out);
        if (multi)
            patch_u16(out, start + 2, out->len - start);
    }
    return whole && !reader->cursor.failed;
}

/* Appends an empty list of the same type. If even the header was unreadable, it makes one up, with the
 * semantic "undefined" (0xff). */
static void put_empty(const struct list_reader *reader, struct buffer *out)
{
    static const uint8_t no_padding[] = {0xff, 0, IE_paddingOctets, 0, 1};
    if (!reader->cursor.failed)
        buffer_put(out, reader->header.data, reader->header.len);
    else if (reader->type == TYPE_basicList)
        buffer_put(out, no_padding, sizeof no_padding);
    else
        buffer_put(out, (uint8_t[]){0xff, 1, 0}, reader->type == TYPE_subTemplateList ? 3 : 1);
}

/* Appends a list without its length prefix. A list that is nested too deeply or grows too long is emptied. */
static void put_content(enum element_type type, struct bytes value, struct list_context *context,
                        struct buffer *out)
{
    const struct list_reader opened = list_open(type, value);
    struct list_reader reader = opened;
    size_t start = out->len;
    bool usable = !reader.cursor.failed && context->depth < LIST_DEPTH_MAX, whole = false;
    if (usable) {
        context->depth++;
        whole = (type == TYPE_basicList ? put_basic_list : put_template_list)(&reader, context, out);
        context->depth--;
    }
    if (!usable || out->len - start > size_max(value.len, LIST_MAX)) {
        out->len = start;
        put_empty(&opened, out);
        whole = false;
    }
    context->unreadable += !whole;
}

/* Appends a list with its length prefix. The prefix keeps the size that the exporter chose if the length
 * fits, so that an unchanged list has the same bytes. */
static void put_prefixed(enum element_type type, struct bytes value, bool long_prefix,
                         struct list_context *context, struct buffer *out)
{
    size_t start = out->len;
    buffer_put_uint(out, 3, 0xff0000);
    if (value.len)
        put_content(type, value, context, out);
    if (out->failed)
        return;
    size_t length = out->len - start - 3;
    store_u16(out->data + start + 1, length);
    if (!long_prefix && length < 255)
        buffer_cut(out, start, 2);
}

void plan_rewrite_list(const struct field_input *from, struct buffer *out)
{
    assert(from->context);
    put_prefixed(from->field->type, from->value, from->long_prefix, from->context, out);
}
