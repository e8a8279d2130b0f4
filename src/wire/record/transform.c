/* Compiles a transform into steps, and runs them. If both layouts are fixed, each step runs over a whole
 * batch at known offsets. Otherwise all steps run for one record at a time. */
#include "weir/wire/record/transform.h"

#include <assert.h>
#include <stdlib.h>

/* A step writes one field of the result, or copies several adjacent fields. */
struct transform_step {
    uint32_t first, end; /* the input fields that it reads; `end` is one past the last */
    uint32_t to_offset;  /* valid if both layouts are fixed, as is the length of a copy */
    uint32_t length;
    const uint8_t *constant;
    compute_fn *compute;
    rewrite_fn *rewrite;
    const void *argument;
};

static bool is_copy(const struct transform_step *step)
{
    return !step->constant && !step->compute && !step->rewrite;
}

struct transform_field *transform_fields_of(const struct layout *layout, size_t spare)
{
    struct transform_field *fields = calloc(layout->count + spare, sizeof *fields);
    for (size_t i = 0; fields && i < layout->count; i++)
        fields[i] = (struct transform_field){.element = layout->fields[i].element,
                                             .length = layout->fields[i].length,
                                             .source = (int)i,
                                             .scope = i < layout->scope_count};
    return fields;
}

/* Returns a reference to the layout of the result, which is `from` itself if the two are equal. */
static struct layout *result_layout(struct layout *from, const struct transform_field *fields, size_t count)
{
    struct layout *to = layout_new(count, 0);
    if (!to)
        return NULL;
    for (size_t i = 0; i < count; i++) {
        to->fields[i] = (struct field){.element = fields[i].element, .length = fields[i].length};
        assert(!fields[i].scope || to->scope_count == i);
        to->scope_count += fields[i].scope;
    }
    layout_seal(to);
    if (!layout_equal(from, to))
        return to;
    layout_unref(to);
    return layout_ref(from);
}

/* Adds the step for a field. A copy of the next input field only extends the copy before it. */
static void add_step(struct buffer *steps, const struct transform_field *field, uint32_t to_offset)
{
    struct transform_step step = {
        .first = (uint32_t)field->source,
        .end = (uint32_t)field->source + 1,
        .to_offset = to_offset,
        .length = field->constant.data ? (uint32_t)field->constant.len : field->length,
        .constant = field->constant.data,
        .compute = field->compute,
        .rewrite = field->rewrite,
        .argument = field->argument,
    };
    struct transform_step *last = steps->len ? (struct transform_step *)(steps->data + steps->len) - 1 : NULL;
    if (last && is_copy(last) && is_copy(&step) && last->end == step.first) {
        last->end = step.end;
        last->length += step.length;
    } else {
        buffer_put(steps, &step, sizeof step);
    }
}

struct transform *transform_new(struct layout *from, const struct transform_field *fields, size_t count)
{
    struct transform *transform = calloc(1, sizeof *transform + count * (sizeof(int) + sizeof(bool)));
    if (!transform)
        return NULL;
    transform->sources = (int *)(transform + 1);
    transform->copies = (bool *)(transform->sources + count);
    transform->from = layout_ref(from);
    transform->to = result_layout(from, fields, count);

    struct buffer steps = {0};
    for (size_t i = 0; transform->to && i < count; i++) {
        assert(fields[i].constant.data || (size_t)fields[i].source < from->count);
        transform->sources[i] = fields[i].source;
        transform->copies[i] = !fields[i].constant.data && !fields[i].compute && !fields[i].rewrite;
        add_step(&steps, &fields[i], transform->to->fields[i].offset);
    }
    transform->steps = (struct transform_step *)steps.data;
    transform->step_count = steps.len / sizeof *transform->steps;
    if (!transform->to || steps.failed) {
        transform_free(transform);
        return NULL;
    }
    transform->same_bytes = transform->step_count == 1 && is_copy(transform->steps) && count == from->count;
    transform->sized = transform->same_bytes || (layout_is_fixed(from) && layout_is_fixed(transform->to));
    return transform;
}

void transform_free(struct transform *transform)
{
    if (!transform)
        return;
    layout_unref(transform->from);
    layout_unref(transform->to);
    free(transform->steps);
    free(transform);
}

size_t transform_size(const struct transform *transform, const struct batch *batch, uint64_t mask)
{
    assert(transform->sized);
    if (layout_is_fixed(transform->to))
        return mask_count(mask) * transform->to->min_length;
    size_t size = 0;
    EACH_BIT (i, mask)
        size += batch_record(batch, i).len;
    return size;
}

/* Copies with moves of constant size, which may overlap each other. Fields are short, so a call to memcpy
 * would cost more than the copy. */
static inline void copy_short(uint8_t *to, const uint8_t *from, size_t length)
{
    if (length >= 16) {
        for (size_t at = 0; at + 16 < length; at += 16)
            memcpy(to + at, from + at, 16);
        memcpy(to + length - 16, from + length - 16, 16);
    } else if (length >= 8) {
        memcpy(to, from, 8);
        memcpy(to + length - 8, from + length - 8, 8);
    } else if (length >= 4) {
        memcpy(to, from, 4);
        memcpy(to + length - 4, from + length - 4, 4);
    } else if (length) {
        to[0] = from[0];
        to[length / 2] = from[length / 2];
        to[length - 1] = from[length - 1];
    }
}

static void copy_records(const struct batch *batch, uint64_t mask, uint8_t *to)
{
    if (mask == batch_all(batch)) {
        memcpy(to, batch->at[0], (size_t)(batch->at[batch->count] - batch->at[0]));
        return;
    }
    EACH_BIT (i, mask) {
        struct bytes record = batch_record(batch, i);
        copy_short(to, record.data, record.len);
        to += record.len;
    }
}

/* Runs one step for all records in `mask`, so that the inner loops need not test the kind of step. */
static void write_step(const struct transform *transform, const struct transform_step *step,
                       const struct batch *batch, uint64_t mask, void *context, uint8_t *to)
{
    size_t stride = transform->to->min_length, length = step->length, at = step->to_offset;
    if (step->constant) {
        for (size_t n = mask_count(mask); n; n--, at += stride)
            copy_short(to + at, step->constant, length);
        return;
    }
    const struct field *field = &transform->from->fields[step->first];
    size_t offset = field->offset;
    if (step->compute) {
        struct field_input input = {
            .context = context, .argument = step->argument, .layout = transform->from, .field = field};
        EACH_BIT (i, mask) {
            input.record = batch_record(batch, i);
            input.value = (struct bytes){input.record.data + offset, field->length};
            step->compute(&input, to + at);
            at += stride;
        }
        return;
    }
    EACH_BIT (i, mask) {
        copy_short(to + at, batch->at[i] + offset, length);
        at += stride;
    }
}

void transform_write(const struct transform *transform, const struct batch *batch, uint64_t mask,
                     void *context, uint8_t *to)
{
    assert(transform->sized);
    if (transform->same_bytes) {
        copy_records(batch, mask, to);
        return;
    }
    for (size_t s = 0; s < transform->step_count; s++)
        write_step(transform, &transform->steps[s], batch, mask, context, to);
}

/* A position in a record whose fields can only be found by walking. */
struct walk {
    const struct layout *layout;
    struct bytes record;
    struct cursor cursor;
    size_t index;
};

/* Moves to the field `index` and returns its start. To go back, it starts again at the first field. */
static const uint8_t *walk_to(struct walk *walk, size_t index)
{
    if (index < walk->index) {
        walk->cursor = cursor_over(walk->record);
        walk->index = 0;
    }
    for (; walk->index < index; walk->index++)
        field_take(walk->layout->fields[walk->index].length, &walk->cursor);
    return walk->cursor.rest.data;
}

static void append_step(const struct transform_step *step, struct walk *walk, void *context,
                        struct buffer *out)
{
    if (step->constant) {
        buffer_put(out, step->constant, step->length);
        return;
    }
    const uint8_t *start = walk_to(walk, step->first);
    if (is_copy(step)) {
        buffer_put(out, start, (size_t)(walk_to(walk, step->end) - start));
        return;
    }
    struct cursor cursor = walk->cursor;
    struct field_input input = {.context = context,
                                .argument = step->argument,
                                .layout = walk->layout,
                                .record = walk->record,
                                .field = &walk->layout->fields[step->first]};
    input.value = field_take(input.field->length, &cursor);
    input.long_prefix = input.value.data - start == 3;
    if (step->rewrite) {
        step->rewrite(&input, out);
        return;
    }
    uint8_t *to = buffer_extend(out, step->length);
    if (to)
        step->compute(&input, to);
}

void transform_append_record(const struct transform *transform, struct bytes record, void *context,
                             struct buffer *out)
{
    struct walk walk = {.layout = transform->from, .record = record, .cursor = cursor_over(record)};
    for (size_t s = 0; s < transform->step_count; s++)
        append_step(&transform->steps[s], &walk, context, out);
}

void transform_append(const struct transform *transform, const struct batch *batch, uint64_t mask,
                      void *context, struct buffer *out)
{
    if (!transform->sized) {
        EACH_BIT (i, mask)
            transform_append_record(transform, batch_record(batch, i), context, out);
        return;
    }
    uint8_t *to = buffer_extend(out, transform_size(transform, batch, mask));
    if (to)
        transform_write(transform, batch, mask, context, to);
}
