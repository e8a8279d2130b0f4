/* Tests how a transform copies, reorders, adds and computes fields. */
#include "hex.h"

#include "weir/wire/record/transform.h"

#include <stdio.h>
#include <stdlib.h>

static struct transform *compile(const char *from, const struct transform_field *fields, size_t count)
{
    struct layout *layout = layout_from(from);
    struct transform *transform = transform_new(layout, fields, count);
    assert_non_null(transform);
    layout_unref(layout);
    return transform;
}

/* Checks the results for the records in `mask`, both as a batch and one record at a time. The context is a
 * byte of value 1. */
static void assert_results(const struct transform *transform, const char *input, uint64_t mask,
                           const char *expected)
{
    struct bytes records = hex(input);
    struct buffer together = {0}, singly = {0};
    struct batch batch;
    uint8_t context = 1;
    assert_true(batch_take(&batch, transform->from, &records));
    transform_append(transform, &batch, mask, &context, &together);
    EACH_BIT (i, mask)
        transform_append_record(transform, batch_record(&batch, i), &context, &singly);
    assert_hex(buffer_bytes(&together), expected);
    assert_hex(buffer_bytes(&singly), expected);
    buffer_free(&together);
    buffer_free(&singly);
}

static void an_unchanged_layout_is_shared_and_its_records_are_copied(void **state)
{
    (void)state;
    struct layout *layout = layout_from("10/1 | 82/v");
    struct transform_field *fields = transform_fields_of(layout, 0);
    struct transform *transform = transform_new(layout, fields, layout->count);
    assert_ptr_equal(transform->to, layout);
    assert_true(transform->same_bytes && transform->sized);
    assert_results(transform, "01 0161  02 00  03 ff000163", 7, "01 0161  02 00  03 ff000163");
    assert_results(transform, "01 0161  02 00  03 ff000163", 5, "01 0161  03 ff000163");
    transform_free(transform);
    free(fields);
    layout_unref(layout);
}

static void renaming_changes_the_layout_but_not_the_bytes(void **state)
{
    (void)state;
    const struct transform_field fields[] = {{.element = IE_destinationTransportPort, .length = 2}};
    struct transform *transform = compile("7/2", fields, COUNT_OF(fields));
    assert_true(transform->same_bytes);
    assert_int_equal(transform->to->fields[0].element, IE_destinationTransportPort);
    transform_free(transform);
}

static void fields_are_removed_reordered_and_added(void **state)
{
    (void)state;
    const struct transform_field fields[] = {
        {.element = 4, .length = 1, .source = 3},
        {.element = 58, .length = 2, .source = -1, .constant = hex("0064")},
        {.element = 7, .length = 2, .source = 0},
        {.element = 11, .length = 2, .source = 1}};
    struct transform *fixed = compile("7/2 11/2 82/2 4/1", fields, COUNT_OF(fields));
    struct transform *variable = compile("7/2 11/2 82/v 4/1", fields, COUNT_OF(fields));
    const char *input = "0001 0002 0161 06  0003 0004 0162 11  0005 0006 0163 01";
    assert_true(fixed->sized);
    assert_false(variable->sized);
    assert_int_equal(fixed->step_count, 3); /* the two ports are one copy */
    assert_results(fixed, input, 6, "11 0064 0003 0004  01 0064 0005 0006");
    assert_results(variable, input, 6, "11 0064 0003 0004  01 0064 0005 0006");
    transform_free(fixed);
    transform_free(variable);
}

static void a_copy_of_any_length_writes_exactly_its_bytes(void **state)
{
    (void)state;
    uint8_t record[71], out[72];
    for (size_t i = 0; i < sizeof record; i++)
        record[i] = (uint8_t)(i + 1);
    for (uint16_t length = 1; length < (uint16_t)sizeof record; length++) {
        char from[32];
        snprintf(from, sizeof from, "4/1 313/%u", length);
        struct transform *transform =
            compile(from, &(struct transform_field){.element = 313, .length = length, .source = 1}, 1);
        struct batch batch;
        assert_true(batch_take(&batch, transform->from, &(struct bytes){record, 1U + length}));
        assert_int_equal(transform_size(transform, &batch, 1), length);
        memset(out, 0, sizeof out);
        transform_write(transform, &batch, 1, NULL, out + 1);
        assert_memory_equal(out + 1, record + 1, length);
        assert_true(out[0] == 0 && out[1 + length] == 0);
        transform_free(transform);
    }
}

static void add_argument_and_context(const struct field_input *input, uint8_t *to)
{
    store_u32(to, load_uint(input->value) + *(const uint8_t *)input->argument + *(uint8_t *)input->context);
}

static void a_function_gets_the_value_its_argument_and_the_context(void **state)
{
    (void)state;
    const struct transform_field field = {
        .element = 1, .length = 4, .source = 1, .compute = add_argument_and_context, .argument = "\x10"};
    struct transform *fixed = compile("82/1 1/2", &field, 1), *variable = compile("82/v 1/2", &field, 1);
    assert_results(fixed, "00 0100  00 0200", 3, "00000111 00000211");
    assert_results(variable, "00 0100  0161 0200", 3, "00000111 00000211");
    transform_free(fixed);
    transform_free(variable);
}

/* Replaces a value with two bytes: its length, and whether its prefix was long. */
static void describe_value(const struct field_input *input, struct buffer *out)
{
    field_put_variable(out, (struct bytes){(uint8_t[]){(uint8_t)input->value.len, input->long_prefix}, 2});
}

static void a_rewritten_field_may_change_its_length(void **state)
{
    (void)state;
    const struct transform_field fields[] = {
        {.element = 82, .length = VARIABLE_LENGTH, .source = 0, .rewrite = describe_value},
        {.element = 4, .length = 1, .source = 1}};
    struct transform *transform = compile("82/v 4/1", fields, COUNT_OF(fields));
    assert_results(transform, "03616263 06  ff000161 11", 3, "020300 06  020101 11");
    transform_free(transform);
}

TEST_MAIN(TEST(an_unchanged_layout_is_shared_and_its_records_are_copied),
          TEST(renaming_changes_the_layout_but_not_the_bytes), TEST(fields_are_removed_reordered_and_added),
          TEST(a_copy_of_any_length_writes_exactly_its_bytes),
          TEST(a_function_gets_the_value_its_argument_and_the_context),
          TEST(a_rewritten_field_may_change_its_length))
