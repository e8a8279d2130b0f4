/* Tests how incoming templates are defined, replaced, withdrawn and expired. */
#include "fixture.h"

static void a_template_belongs_to_one_domain_port_and_version(void **state)
{
    struct fixture *f = *state;
    receive(f, TEMPLATE_256 "0100(00000001)");
    f->header.domain = 1;
    receive(f, "0100(00000002)");
    f->header.domain = 0;
    f->header.version = VERSION_NETFLOW9;
    receive(f, "0100(00000003)");
    f->header.version = VERSION_IPFIX;
    f->from.port++;
    receive(f, "0100(00000004)");
    assert_records(f, "256:00000001");
    assert_int_equal(counters(f)->held_sets, 3);
}

static void ignore_source_port_joins_the_ports_of_an_address(void **state)
{
    struct fixture *f = *state;
    f->settings.ignore_source_port = true;
    receive(f, TEMPLATE_256);
    f->from.port++;
    receive(f, "0100(00000001)");
    assert_records(f, "256:00000001");
    assert_int_equal(counters(f)->sessions, 1);
}

static void a_new_definition_applies_from_its_position_in_the_message(void **state)
{
    struct fixture *f = *state;
    receive(f, TEMPLATE_256 "0100(00010002) 0002(0100 0001 0007 0002) 0100(00030004)");
    assert_records(f, "256:00010002 256:0003 256:0004");
}

static void a_malformed_message_changes_nothing(void **state)
{
    struct fixture *f = *state;
    receive(f, TEMPLATE_256);
    receive(f, "0100(00000001) 0002(0100 0001 0052 ffff) 0100(05 6162)");
    assert_int_equal(counters(f)->rejected[REJECT_RECORD_OVERRUN], 1);
    receive(f, "0100(00000002)");
    assert_records(f, "256:00000002");
}

static void data_of_a_withdrawn_template_is_dropped_until_it_is_defined_again(void **state)
{
    struct fixture *f = *state;
    f->settings.reliable = true;
    struct session *session = open_connection(f);
    receive_on(f, session, 0, TEMPLATE_256 TEMPLATE_257);
    receive_on(f, session, 0, "0100(00000001) 0002(0100 0000) 0100(00000002) 0101(00000003)");
    receive_on(f, session, 0, TEMPLATE_256 "0100(00000004)");
    assert_records(f, "256:00000001 257:00000003 256:00000004");
    assert_int_equal(counters(f)->undecoded[UNDECODED_WITHDRAWN], 1);
}

static void withdrawing_all_flow_templates_keeps_the_options_templates(void **state)
{
    struct fixture *f = *state;
    f->settings.reliable = true;
    struct session *session = open_connection(f);
    receive_on(f, session, 0, TEMPLATE_256 TEMPLATE_257 OPTIONS_TEMPLATE_258);
    receive_on(f, session, 0, "0002(0002 0000) 0100(00000001) 0101(00000002) 0102(0001 0064)");
    assert_records(f, "258:00010064");
    receive_on(f, session, 0, "0003(0003 0000) 0102(0001 0064)");
    assert_int_equal(counters(f)->undecoded[UNDECODED_WITHDRAWN], 3);
}

/* RFC 7011 section 8.4 asks for this. */
static void a_withdrawal_over_udp_is_ignored(void **state)
{
    struct fixture *f = *state;
    receive(f, TEMPLATE_256);
    receive(f, "0002(0100 0000) 0002(0002 0000) 0100(00000001)");
    assert_records(f, "256:00000001");
}

static void templates_end_with_their_connection(void **state)
{
    struct fixture *f = *state;
    f->settings.reliable = true;
    struct session *session = open_connection(f);
    receive_on(f, session, 0, TEMPLATE_256);
    session_close(session, f->now);
    receive_on(f, open_connection(f), 0, "0100(00000001)");
    assert_int_equal(counters(f)->held_sets, 1);
}

static void an_invalid_template_ends_the_old_one_with_its_id(void **state)
{
    struct fixture *f = *state;
    receive(f, TEMPLATE_256 TEMPLATE_257);
    receive(f, "0002(0100 0001 0001 0000) 0100(00000001) 0101(00000002)");
    assert_records(f, "257:00000002");
    assert_int_equal(counters(f)->templates_invalid, 1);
    assert_int_equal(counters(f)->undecoded[UNDECODED_INVALID_TEMPLATE], 1);
}

static void a_set_with_a_reserved_id_is_counted_and_skipped(void **state)
{
    struct fixture *f = *state;
    receive(f, TEMPLATE_256 "00ff(00000001) 0100(00000002)");
    assert_records(f, "256:00000002");
    assert_int_equal(counters(f)->undecoded[UNDECODED_RESERVED_ID], 1);
}

static void each_template_expires_by_its_own_last_definition(void **state)
{
    struct fixture *f = *state;
    receive(f, TEMPLATE_256 TEMPLATE_257);
    pass_time(f, 1);
    receive(f, TEMPLATE_257);
    f->now += f->settings.template_lifetime - 1; /* without a tick, so the message itself must expire it */
    receive(f, "0100(00000001) 0101(00000002)");
    assert_records(f, "257:00000002");
    assert_int_equal(counters(f)->held_sets, 1);
}

static void a_datagram_session_ends_with_its_last_template(void **state)
{
    struct fixture *f = *state;
    receive(f, TEMPLATE_256);
    pass_time(f, f->settings.template_lifetime - 1);
    assert_int_equal(counters(f)->sessions, 1);
    pass_time(f, 1);
    assert_int_equal(counters(f)->sessions, 0);
}

TEST_MAIN(INGEST_TEST(a_template_belongs_to_one_domain_port_and_version),
          INGEST_TEST(ignore_source_port_joins_the_ports_of_an_address),
          INGEST_TEST(a_new_definition_applies_from_its_position_in_the_message),
          INGEST_TEST(a_malformed_message_changes_nothing),
          INGEST_TEST(data_of_a_withdrawn_template_is_dropped_until_it_is_defined_again),
          INGEST_TEST(withdrawing_all_flow_templates_keeps_the_options_templates),
          INGEST_TEST(a_withdrawal_over_udp_is_ignored), INGEST_TEST(templates_end_with_their_connection),
          INGEST_TEST(an_invalid_template_ends_the_old_one_with_its_id),
          INGEST_TEST(a_set_with_a_reserved_id_is_counted_and_skipped),
          INGEST_TEST(each_template_expires_by_its_own_last_definition),
          INGEST_TEST(a_datagram_session_ends_with_its_last_template))
