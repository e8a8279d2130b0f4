/* Tests which gaps in the sequence numbers of whole messages count as records lost upstream. */
#include "fixture.h"

static void a_gap_counts_after_half_a_second_and_costs_no_record(void **state)
{
    struct fixture *f = *state;
    receive_numbered(f, 100, TEMPLATE_256 "0100(00000001 00000002)");
    receive_numbered(f, 109, "0100(00000003)");
    assert_records(f, "256:00000001 256:00000002 256:00000003");
    pass_time(f, 499);
    assert_int_equal(counters(f)->lost_upstream, 0);
    pass_time(f, 1);
    assert_int_equal(counters(f)->lost_upstream, 7);
}

static void a_late_message_is_used_and_fills_its_gap(void **state)
{
    struct fixture *f = *state;
    receive_numbered(f, 0, TEMPLATE_256 "0100(00000001)");
    receive_numbered(f, 2, "0100(00000003)");
    receive_numbered(f, 1, "0100(00000002)");
    pass_time(f, SECONDS(1));
    assert_records(f, "256:00000001 256:00000003 256:00000002");
    assert_int_equal(counters(f)->lost_upstream, 0);
}

static void options_records_advance_the_sequence_and_templates_do_not(void **state)
{
    struct fixture *f = *state;
    receive_numbered(f, 0, OPTIONS_TEMPLATE_258 "0102(0001 0064 0002 0064)");
    receive_numbered(f, 2, TEMPLATE_256);
    receive_numbered(f, 5, TEMPLATE_256);
    pass_time(f, SECONDS(1));
    assert_records(f, "258:00010064 258:00020064");
    assert_int_equal(counters(f)->lost_upstream, 3);
}

static void records_that_could_not_be_counted_are_not_taken_for_a_gap(void **state)
{
    struct fixture *f = *state;
    receive_numbered(f, 0, "0100(00000001 00000002)");
    receive_numbered(f, 2, TEMPLATE_256);
    pass_time(f, SECONDS(1));
    assert_records(f, "256:00000001 256:00000002");
    assert_int_equal(counters(f)->lost_upstream, 0);
}

static void each_domain_and_sctp_stream_has_its_own_sequence(void **state)
{
    struct fixture *f = *state;
    f->settings.reliable = true;
    struct session *session = open_connection(f);
    static const uint32_t messages[][3] = {/* domain, stream, sequence number */
                                           {0, 0, 10}, {0, 1, 500}, {1, 0, 9000},
                                           {0, 0, 10}, {0, 1, 504}, {1, 0, 9000}};
    for (size_t i = 0; i < COUNT_OF(messages); i++) {
        f->header.domain = messages[i][0];
        f->header.sequence = messages[i][2];
        receive_on(f, session, (uint16_t)messages[i][1], TEMPLATE_256);
    }
    session_close(session, f->now);
    assert_int_equal(counters(f)->lost_upstream, 4);
}

static void no_gap_is_counted_across_a_restart_of_the_sequences(void **state)
{
    struct fixture *f = *state;
    receive_numbered(f, 0, TEMPLATE_256);
    ingest_restart_sequences(f->ingest);
    receive_numbered(f, 1000, TEMPLATE_256);
    receive_numbered(f, 1005, TEMPLATE_256);
    pass_time(f, SECONDS(1));
    assert_int_equal(counters(f)->lost_upstream, 5);
}

static void netflow9_counts_packets_instead_of_records(void **state)
{
    struct fixture *f = *state;
    f->header.version = VERSION_NETFLOW9;
    receive_numbered(f, 7, V9_TEMPLATE_256);
    receive_numbered(f, 8, "0100(00000001 00000002)");
    receive_numbered(f, 11, "0100(00000003)");
    pass_time(f, SECONDS(1));
    assert_records(f, "256:00000001 256:00000002 256:00000003");
    assert_int_equal(counters(f)->lost_upstream, 2);
}

static void a_v9_reboot_ends_the_templates_and_is_no_gap(void **state)
{
    struct fixture *f = *state;
    f->header.version = VERSION_NETFLOW9;
    f->header.uptime = 9000000;
    receive_numbered(f, 7, V9_TEMPLATE_256);
    f->header.export_ms += 60000;
    f->header.uptime = 2000;
    receive_numbered(f, 50, "0100(00010002)");
    assert_records(f, "");
    receive_numbered(f, 51, "0000(0100 0001 0007 0002)");
    pass_time(f, SECONDS(1));
    assert_records(f, "256:0001 256:0002");
    assert_int_equal(counters(f)->lost_upstream, 0);
}

TEST_MAIN(INGEST_TEST(a_gap_counts_after_half_a_second_and_costs_no_record),
          INGEST_TEST(a_late_message_is_used_and_fills_its_gap),
          INGEST_TEST(options_records_advance_the_sequence_and_templates_do_not),
          INGEST_TEST(records_that_could_not_be_counted_are_not_taken_for_a_gap),
          INGEST_TEST(each_domain_and_sctp_stream_has_its_own_sequence),
          INGEST_TEST(no_gap_is_counted_across_a_restart_of_the_sequences),
          INGEST_TEST(netflow9_counts_packets_instead_of_records),
          INGEST_TEST(a_v9_reboot_ends_the_templates_and_is_no_gap))
