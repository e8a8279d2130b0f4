/* Tests data that comes before its template. test_ingest.c covers the limits on time and memory. */
#include "fixture.h"

/* Template 259 is one subTemplateList. The data set has a list of one record of template 256. */
#define LIST_TEMPLATE_259 "0002(0103 0001 0124 ffff)"
#define LIST_DATA "0103(07 03 0100 00000001)"

static void held_data_comes_out_in_order_before_newer_data(void **state)
{
    struct fixture *f = *state;
    receive(f, "0100(00000001 00000002)");
    receive(f, "0100(00000003 0000)");
    assert_records(f, "");
    assert_int_equal(counters(f)->held_sets, 2);
    receive(f, TEMPLATE_256 "0100(00000004)");
    assert_records(f, "256:00000001 256:00000002 256:00000003 256:00000004");
    assert_int_equal(counters(f)->held_sets, 0);
    assert_int_equal(counters(f)->records[KIND_FLOW], 4);
}

/* The options may state the sampling rate of the flows. */
static void held_options_come_out_before_held_flows(void **state)
{
    struct fixture *f = *state;
    receive(f, "0100(00000001) 0102(0001 0064)");
    receive(f, TEMPLATE_256 OPTIONS_TEMPLATE_258);
    assert_records(f, "258:00010064 256:00000001");
}

static void held_data_that_does_not_fit_its_template_is_counted(void **state)
{
    struct fixture *f = *state;
    receive(f, "0100(05 6162) 0100(01 61)");
    receive(f, "0002(0100 0001 0052 ffff)");
    assert_records(f, "256:0161");
    assert_int_equal(counters(f)->undecoded[UNDECODED_MALFORMED], 1);
}

static void nothing_is_held_if_hold_is_zero(void **state)
{
    struct fixture *f = *state;
    f->settings.hold = 0;
    receive(f, "0100(00000001)");
    assert_int_equal(counters(f)->undecoded[UNDECODED_NO_TEMPLATE], 1);
    receive(f, TEMPLATE_256);
    assert_records(f, "");
}

static void data_that_is_still_held_at_the_end_is_counted(void **state)
{
    struct fixture *f = *state;
    receive(f, "0100(00000001) 0101(00000002)");
    ingest_finish(f->ingest);
    assert_int_equal(counters(f)->undecoded[UNDECODED_NO_TEMPLATE], 2);
}

static void a_record_waits_for_the_template_of_its_list(void **state)
{
    struct fixture *f = *state;
    receive(f, LIST_TEMPLATE_259 LIST_DATA);
    assert_records(f, "");
    receive(f, TEMPLATE_256);
    assert_records(f, "259:0703010000000001");
    assert_non_null(strstr(buffer_text(&f->json), "[{\"_template\":256,\"octetDeltaCount\":1}]"));
}

static void a_record_waits_only_two_seconds_for_the_template_of_its_list(void **state)
{
    struct fixture *f = *state;
    receive(f, LIST_TEMPLATE_259 LIST_DATA);
    pass_time(f, SECONDS(2) - 1);
    assert_records(f, "");
    pass_time(f, 1);
    assert_records(f, "259:0703010000000001");
}

TEST_MAIN(INGEST_TEST(held_data_comes_out_in_order_before_newer_data),
          INGEST_TEST(held_options_come_out_before_held_flows),
          INGEST_TEST(held_data_that_does_not_fit_its_template_is_counted),
          INGEST_TEST(nothing_is_held_if_hold_is_zero),
          INGEST_TEST(data_that_is_still_held_at_the_end_is_counted),
          INGEST_TEST(a_record_waits_for_the_template_of_its_list),
          INGEST_TEST(a_record_waits_only_two_seconds_for_the_template_of_its_list))
