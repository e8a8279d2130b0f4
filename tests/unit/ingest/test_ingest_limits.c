/* Tests the limits on the sessions, domains, templates and unfinished messages of a listener. */
#include "fixture.h"

/* Receives a datagram from 192.0.2.`host`. */
static void receive_from(struct fixture *f, uint8_t host, uint16_t port, const char *sets)
{
    f->from = (struct endpoint){{.bytes = {192, 0, 2, host}, .len = 4}, port};
    receive(f, sets);
}

static void an_address_at_its_limit_loses_its_longest_silent_session(void **state)
{
    struct fixture *f = *state;
    f->settings.sessions_per_source = 2;
    receive_from(f, 2, 1, TEMPLATE_256);
    receive_from(f, 1, 1, TEMPLATE_256);
    receive_from(f, 1, 2, TEMPLATE_256);
    receive_from(f, 1, 1, TEMPLATE_256);
    receive_from(f, 1, 3, TEMPLATE_256);
    assert_int_equal(counters(f)->sessions_evicted, 1);
    receive_from(f, 2, 1, "0100(00000001)");
    receive_from(f, 1, 1, "0100(00000002)");
    receive_from(f, 1, 2, "0100(00000003)");
    assert_records(f, "256:00000001 256:00000002");
}

static void a_full_listener_makes_room_only_after_ten_silent_minutes(void **state)
{
    struct fixture *f = *state;
    f->settings.sessions = 1;
    receive_from(f, 1, 1, TEMPLATE_256);
    pass_time(f, SECONDS(600) - 1);
    receive_from(f, 2, 1, TEMPLATE_256 "0100(00000001)");
    assert_int_equal(counters(f)->rejected[REJECT_SESSION_LIMIT], 1);
    pass_time(f, 1);
    receive_from(f, 2, 1, TEMPLATE_256 "0100(00000002)");
    assert_records(f, "256:00000002");
    assert_int_equal(counters(f)->sessions_evicted, 1);
}

static void a_connection_is_never_evicted(void **state)
{
    struct fixture *f = *state;
    f->settings.sessions = 1;
    struct session *session = open_connection(f);
    pass_time(f, SECONDS(86400));
    assert_null(open_connection(f));
    session_close(session, f->now);
    assert_non_null(open_connection(f));
}

static void a_malformed_datagram_opens_no_session(void **state)
{
    struct fixture *f = *state;
    receive(f, "0100 0003");
    receive(f, "0100 0009 00000001");
    assert_int_equal(counters(f)->rejected[REJECT_SET_TOO_SHORT], 1);
    assert_int_equal(counters(f)->rejected[REJECT_SET_OVERRUN], 1);
    assert_int_equal(counters(f)->messages, 2);
    assert_int_equal(counters(f)->sessions, 0);
}

static void a_session_at_its_template_limit_can_still_redefine(void **state)
{
    struct fixture *f = *state;
    f->settings.templates = 1;
    receive(f, TEMPLATE_256 TEMPLATE_257 "0100(00000001) 0101(00000002)");
    receive(f, "0002(0100 0001 0007 0002) 0100(0003)");
    assert_records(f, "256:00000001 256:0003");
    assert_int_equal(counters(f)->templates_over_limit, 1);
    assert_int_equal(counters(f)->undecoded[UNDECODED_INVALID_TEMPLATE], 1);
}

static void a_session_has_at_most_4096_domains(void **state)
{
    struct fixture *f = *state;
    for (f->header.domain = 0; f->header.domain <= 4096; f->header.domain++)
        receive(f, "");
    assert_int_equal(counters(f)->rejected[REJECT_DOMAIN_LIMIT], 1);
    f->header.domain = 4095;
    receive(f, TEMPLATE_256 "0100(00000001)");
    assert_records(f, "256:00000001");
}

static void the_connections_of_an_address_share_16_mib_of_unfinished_messages(void **state)
{
    struct fixture *f = *state;
    struct session *first = open_connection(f), *second = open_connection(f);
    assert_true(session_note_partial(first, (16 << 20) - 1, f->now));
    assert_true(session_note_partial(second, 1, f->now));
    assert_false(session_note_partial(second, 2, f->now));
    assert_int_equal(counters(f)->rejected[REJECT_PARTIAL_LIMIT], 1);

    f->from.address.bytes[3]++;
    assert_true(session_note_partial(open_connection(f), 16 << 20, f->now));
    session_close(second, f->now);
    assert_true(session_note_partial(first, 16 << 20, f->now));
}

TEST_MAIN(INGEST_TEST(an_address_at_its_limit_loses_its_longest_silent_session),
          INGEST_TEST(a_full_listener_makes_room_only_after_ten_silent_minutes),
          INGEST_TEST(a_connection_is_never_evicted), INGEST_TEST(a_malformed_datagram_opens_no_session),
          INGEST_TEST(a_session_at_its_template_limit_can_still_redefine),
          INGEST_TEST(a_session_has_at_most_4096_domains),
          INGEST_TEST(the_connections_of_an_address_share_16_mib_of_unfinished_messages))
