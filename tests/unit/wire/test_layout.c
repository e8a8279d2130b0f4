/* Tests how layouts are compared, and how records and fields are found by them. */
#include "hex.h"

#include "weir/wire/record/layout.h"

static void offsets_are_known_up_to_the_first_variable_field(void **state)
{
    (void)state;
    struct layout *layout = layout_from("8/4 7/2 82/v 4/1 83/v");
    assert_false(layout_is_fixed(layout));
    assert_int_equal(layout->first_variable, 2);
    assert_int_equal(layout->fields[1].offset, 4);
    assert_int_equal(layout->fields[2].offset, 6);
    assert_int_equal(layout->min_length, 9);
    layout_unref(layout);
}

static void layouts_differ_by_element_length_order_and_scope(void **state)
{
    (void)state;
    static const char *const others[] = {"10/4 9:34/4", "10/4 34/2", "34/4 10/4", "10/4 | 34/4", "10/4"};
    struct layout *layout = layout_from("10/4 34/4"), *same = layout_from("10/4 34/4");
    assert_true(layout_equal(layout, same));
    assert_int_equal(layout_hash(layout, 7), layout_hash(same, 7));
    for (size_t i = 0; i < COUNT_OF(others); i++) {
        struct layout *other = layout_from(others[i]);
        assert_false(layout_equal(layout, other));
        assert_int_not_equal(layout_hash(layout, 7), layout_hash(other, 7));
        layout_unref(other);
    }
    layout_unref(layout);
    layout_unref(same);
}

static void a_field_is_found_after_short_and_long_prefixes(void **state)
{
    (void)state;
    struct layout *layout = layout_from("7/2 82/v 83/v 4/1");
    struct bytes record = hex("01bb 02 6869 ff0003 616263 06");
    assert_int_equal(record_length(layout, record), record.len);
    assert_hex(record_field(layout, record, 1), "6869");
    assert_hex(record_field(layout, record, 2), "616263");
    assert_int_equal(record_number(layout, record, layout_find(layout, IE_protocolIdentifier)), 6);
    assert_int_equal(record_number(layout, record, layout_find(layout, IE_vlanId)), 0);
    for (size_t length = 0; length < record.len; length++)
        assert_int_equal(record_length(layout, (struct bytes){record.data, length}), 0);
    layout_unref(layout);
}

static void a_value_of_255_bytes_gets_the_long_prefix(void **state)
{
    (void)state;
    static const uint8_t zeros[255];
    struct buffer out = {0};
    field_put_variable(&out, (struct bytes){zeros, 254});
    assert_int_equal(out.len, 1 + 254);
    assert_int_equal(out.data[0], 254);
    buffer_clear(&out);
    field_put_variable(&out, (struct bytes){zeros, 255});
    assert_int_equal(out.len, 3 + 255);
    assert_memory_equal(out.data, "\xff\x00\xff", 3);
    buffer_free(&out);
}

static void counting_cuts_off_padding_and_refuses_an_overrun(void **state)
{
    (void)state;
    struct layout *fixed = layout_from("1/4"), *variable = layout_from("7/2 82/v");
    size_t count;
    struct bytes body = hex("00000001 00000002 000000");
    assert_true(records_count(fixed, &body, &count));
    assert_int_equal(count, 2);
    assert_int_equal(body.len, 8);

    body = hex("0001 01 61  0002 00  0000");
    assert_true(records_count(variable, &body, &count));
    assert_int_equal(count, 2);
    assert_int_equal(body.len, 7);

    body = hex("0001 01 61  0002 05 6162");
    assert_false(records_count(variable, &body, &count));
    layout_unref(fixed);
    layout_unref(variable);
}

static void records_are_divided_only_at_their_ends(void **state)
{
    (void)state;
    static const char *const layouts[] = {"1/3", "82/v"};
    struct bytes records = hex("026161 026262 026363");
    for (size_t i = 0; i < COUNT_OF(layouts); i++) {
        struct layout *layout = layout_from(layouts[i]);
        for (size_t room = 0, count; room <= records.len + 1; room++) {
            assert_int_equal(records_within(layout, records, room, &count).len, room / 3 * 3);
            assert_int_equal(count, room / 3);
        }
        assert_hex(records_skip(layout, records, 2), "026363");
        layout_unref(layout);
    }
}

static void a_batch_takes_at_most_64_records(void **state)
{
    (void)state;
    static const char *const layouts[] = {"1/2", "82/v"};
    struct buffer all = {0};
    for (uint64_t i = 0; i < 66; i++)
        buffer_put_uint(&all, 2, 0x100 + i);
    for (size_t i = 0; i < COUNT_OF(layouts); i++) {
        struct layout *layout = layout_from(layouts[i]);
        struct bytes records = buffer_bytes(&all);
        struct batch batch;
        assert_true(batch_take(&batch, layout, &records));
        assert_int_equal(batch_all(&batch), UINT64_MAX);
        assert_hex(batch_record(&batch, 63), "013f");
        assert_true(batch_take(&batch, layout, &records));
        assert_int_equal(batch_all(&batch), 3);
        assert_hex(batch_record(&batch, 1), "0141");
        assert_false(batch_take(&batch, layout, &records));
        layout_unref(layout);
    }
    buffer_free(&all);
}

static void milliseconds_are_the_preferred_flow_time(void **state)
{
    (void)state;
    struct layout *layout = layout_from("150/4 323/8 152/8"), *uptimes = layout_from("22/4 21/4");
    assert_int_equal(layout_find_flow_time(layout, false), 2);
    assert_int_equal(layout_find_flow_time(layout, true), 1);
    assert_int_equal(layout_find_flow_time(uptimes, false), -1);
    layout_unref(layout);
    layout_unref(uptimes);
}

TEST_MAIN(TEST(offsets_are_known_up_to_the_first_variable_field),
          TEST(layouts_differ_by_element_length_order_and_scope),
          TEST(a_field_is_found_after_short_and_long_prefixes),
          TEST(a_value_of_255_bytes_gets_the_long_prefix),
          TEST(counting_cuts_off_padding_and_refuses_an_overrun),
          TEST(records_are_divided_only_at_their_ends), TEST(a_batch_takes_at_most_64_records),
          TEST(milliseconds_are_the_preferred_flow_time))
