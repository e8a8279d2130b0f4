/* Tests sets of integer ranges. */
#include "rig.h"

#include "weir/base/range_set.h"

static void overlapping_ranges_merge_in_any_order(void **state)
{
    (void)state;
    struct arena arena = {0};
    struct range_set set = {0};
    range_set_add(&set, 50, 60);
    range_set_add(&set, 15, 30);
    range_set_add(&set, 10, 20);
    range_set_add(&set, 16, 17);
    range_set_seal(&set, &arena);
    assert_int_equal(set.count, 2);
    for (unsigned value = 0; value < 70; value++)
        assert_int_equal(range_set_has(&set, value),
                         (value >= 10 && value <= 30) || (value >= 50 && value <= 60));
    arena_free(&arena);
}

static void an_empty_set_holds_nothing(void **state)
{
    (void)state;
    struct arena arena = {0};
    struct range_set set = {0};
    range_set_seal(&set, &arena);
    assert_false(range_set_has(&set, 0));
    arena_free(&arena);
}

static void an_indexed_set_can_span_all_128_bits(void **state)
{
    (void)state;
    const uint128 largest = ~(uint128)0;
    struct arena arena = {0};
    struct range_set set = {0};
    for (unsigned first = 0; first < 1000; first += 10)
        range_set_add(&set, first, first + 4);
    range_set_add(&set, largest, largest);
    range_set_seal(&set, &arena);
    assert_non_null(set.slices);
    for (unsigned value = 0; value < 1010; value++)
        assert_int_equal(range_set_has(&set, value), value < 1000 && value % 10 <= 4);
    assert_false(range_set_has(&set, largest - 1));
    assert_true(range_set_has(&set, largest));
    arena_free(&arena);
}

TEST_MAIN(TEST(overlapping_ranges_merge_in_any_order), TEST(an_empty_set_holds_nothing),
          TEST(an_indexed_set_can_span_all_128_bits))
