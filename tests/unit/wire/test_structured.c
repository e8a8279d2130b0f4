/* Tests how the lists of RFC 6313 are read, and when their templates count as known. */
#include "hex.h"

#include "weir/wire/record/structured.h"

static void a_basic_list_gives_its_element_and_each_value(void **state)
{
    (void)state;
    struct list_reader reader = list_open(TYPE_basicList, hex("03 8007 ffff 00007ed9  0161 00 026263"));
    struct list_block block;
    assert_int_equal(reader.semantic, 3);
    assert_int_equal(reader.header.len, 9);
    assert_true(list_next_block(&reader, &block));
    assert_int_equal(block.element.element, ELEMENT(32473, 7));

    static const char *const values[] = {"61", "", "6263"};
    struct cursor items = cursor_over(block.items);
    struct bytes value;
    for (size_t i = 0; i < COUNT_OF(values); i++) {
        assert_true(list_next_value(&items, &block.element, &value));
        assert_hex(value, values[i]);
    }
    assert_false(list_next_value(&items, &block.element, &value));
    assert_false(list_next_block(&reader, &block));
    assert_false(items.failed || reader.cursor.failed);
}

static void a_multi_list_gives_each_block_including_empty_ones(void **state)
{
    (void)state;
    struct list_reader reader =
        list_open(TYPE_subTemplateMultiList, hex("04  0100(aabb)  0101 0000  0102()  0103(cc)"));
    static const char *const contents[] = {"aabb", "", "", "cc"};
    struct list_block block;
    for (size_t i = 0; i < COUNT_OF(contents); i++) {
        assert_true(list_next_block(&reader, &block));
        assert_int_equal(block.template_id, 256 + i);
        assert_hex(block.items, contents[i]);
    }
    assert_false(list_next_block(&reader, &block));
    assert_false(reader.cursor.failed);
}

static void a_wrong_length_in_a_list_fails_the_reader(void **state)
{
    (void)state;
    static const struct {
        enum element_type type;
        const char *value;
    } cases[] = {{TYPE_basicList, "03 0007 00"},
                 {TYPE_basicList, "03 8007 0002 0000"},
                 {TYPE_subTemplateList, "03 01"},
                 {TYPE_subTemplateMultiList, ""},
                 {TYPE_subTemplateMultiList, "03 0100 0003 aabbcc"},
                 {TYPE_subTemplateMultiList, "03 0100 0006 aa"}};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct list_reader reader = list_open(cases[i].type, hex(cases[i].value));
        assert_false(list_next_block(&reader, &(struct list_block){0}));
        assert_true(reader.cursor.failed);
    }
}

static void an_incomplete_or_empty_item_fails_the_cursor(void **state)
{
    (void)state;
    struct layout *layout = layout_from("7/2");
    struct cursor items = cursor_over(hex("0050 01"));
    struct bytes item;
    assert_true(list_next_record(&items, layout, &item));
    assert_hex(item, "0050");
    assert_false(list_next_record(&items, layout, &item));
    assert_true(items.failed);

    items = cursor_over(hex("00"));
    assert_false(list_next_value(&items, &(struct field){.element = 7, .length = 0}, &item));
    assert_true(items.failed);
    layout_unref(layout);
}

static const struct layout *only_template_256(void *layout, uint16_t id)
{
    return id == 256 ? layout : NULL;
}

/* Template 256 is the only known one, and has the same fields as the record. */
static bool is_resolved(const char *fields, const char *record)
{
    struct layout *layout = layout_from(fields);
    bool resolved =
        lists_are_resolved(layout, hex(record), (struct layout_source){only_template_256, layout});
    layout_unref(layout);
    return resolved;
}

static void a_template_is_needed_at_any_depth_but_not_for_an_empty_list(void **state)
{
    (void)state;
    assert_true(is_resolved("292/v", "03 030101"));
    assert_false(is_resolved("292/v", "04 030101 aa"));
    assert_true(is_resolved("292/v", "07 030100  03 030101"));
    assert_false(is_resolved("292/v", "08 030100  04 030101 aa"));
    assert_false(is_resolved("291/v", "0a 03 0124 ffff  04 030101 aa"));
    assert_false(is_resolved("293/v", "0a 03 0100() 0101(aa)"));
}

TEST_MAIN(TEST(a_basic_list_gives_its_element_and_each_value),
          TEST(a_multi_list_gives_each_block_including_empty_ones),
          TEST(a_wrong_length_in_a_list_fails_the_reader), TEST(an_incomplete_or_empty_item_fails_the_cursor),
          TEST(a_template_is_needed_at_any_depth_but_not_for_an_empty_list))
