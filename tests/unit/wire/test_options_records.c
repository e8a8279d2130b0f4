/* Tests when one options record replaces another, and what a type record (RFC 5610) can define. */
#include "hex.h"

#include "weir/wire/record/options.h"
#include "weir/wire/record/type_record.h"

static void samplers_under_one_system_scope_are_different_subjects(void **state)
{
    (void)state;
    struct layout *layout = layout_from("144/1 | 48/1 50/1");
    uint64_t subject = options_subject(layout, hex("00 01 64"), 0);
    assert_int_equal(options_subject(layout, hex("00 01 c8"), 0), subject);
    assert_int_not_equal(options_subject(layout, hex("00 02 64"), 0), subject);
    assert_int_not_equal(options_subject(layout, hex("01 01 64"), 0), subject);
    layout_unref(layout);
}

static void counters_and_times_are_no_new_content_but_a_boot_time_is(void **state)
{
    (void)state;
    struct layout *layout = layout_from("144/1 | 41/1 322/4 34/1 160/8");
    uint64_t content = options_content_hash(layout, hex("00 01 00000001 64 0000000000000001"));
    assert_int_equal(options_content_hash(layout, hex("00 02 00000002 64 0000000000000001")), content);
    assert_int_not_equal(options_content_hash(layout, hex("00 01 00000001 c8 0000000000000001")), content);
    assert_int_not_equal(options_content_hash(layout, hex("00 01 00000001 64 0000000000000002")), content);
    layout_unref(layout);
}

static bool charge(void *has_room, size_t bytes)
{
    assert_true(bytes > 0);
    return *(bool *)has_room;
}

/* The record has an enterprise number, an element ID, a type code and a name. */
static bool read_type_record(struct dictionary *types, const char *record, bool has_room)
{
    struct layout *layout = layout_from("346/4 303/2 | 339/1 341/v");
    assert_true(layout_describes_types(layout));
    bool changed = type_record_learn(types, layout, hex(record), (struct type_budget){charge, &has_room});
    layout_unref(layout);
    return changed;
}

static void a_type_record_defines_an_element_until_another_contradicts_it(void **state)
{
    (void)state;
    struct dictionary types = {0};
    struct element_names names = {.exporter_types = &types};
    assert_true(read_type_record(&types, "00007ed9 0007 01 03746167", true));
    assert_false(read_type_record(&types, "00007ed9 0007 01 03746167", true));
    assert_int_equal(element_names_type(names, ELEMENT(32473, 7)), TYPE_unsigned8);
    assert_string_equal(element_names_label(names, ELEMENT(32473, 7)).text, "tag");

    assert_true(read_type_record(&types, "00007ed9 0007 0d 03746167", true));
    assert_false(read_type_record(&types, "00007ed9 0007 01 03746167", true));
    assert_int_equal(element_names_type(names, ELEMENT(32473, 7)), TYPE_unknown);
    assert_string_equal(element_names_label(names, ELEMENT(32473, 7)).text, "32473/7");
    dictionary_free(&types);
}

static void a_type_record_takes_neither_a_built_in_element_nor_its_name(void **state)
{
    (void)state;
    struct dictionary types = {0};
    assert_false(read_type_record(&types, "00000000 0008 0d 03746167", true));
    assert_true(read_type_record(&types, "00007ed9 0007 02 06766c616e4964", true)); /* "vlanId" */
    assert_string_equal(
        element_names_label((struct element_names){.exporter_types = &types}, ELEMENT(32473, 7)).text,
        "32473/7");
    dictionary_free(&types);
}

static void a_type_record_is_ignored_if_the_budget_refuses_it(void **state)
{
    (void)state;
    struct dictionary types = {0};
    assert_false(read_type_record(&types, "00007ed9 0007 01 03746167", false));
    assert_null(dictionary_find(&types, ELEMENT(32473, 7)));
    dictionary_free(&types);
}

TEST_MAIN(TEST(samplers_under_one_system_scope_are_different_subjects),
          TEST(counters_and_times_are_no_new_content_but_a_boot_time_is),
          TEST(a_type_record_defines_an_element_until_another_contradicts_it),
          TEST(a_type_record_takes_neither_a_built_in_element_nor_its_name),
          TEST(a_type_record_is_ignored_if_the_budget_refuses_it))
