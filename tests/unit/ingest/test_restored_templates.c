/* Tests restored templates whose exporter has changed them, or whose address was saved without its zone. */
#include "fixture.h"

#include "weir/egress/ids/registry.h"

/* Three records of the new template take as many bytes as four of the old one. */
#define OLD_FIELDS "(0100 0001 0001 0003)"
#define NEW_FIELDS "(0100 0001 0001 0004)"
#define DATA "0100(00000001 00000002 00000003)"
#define READ_AS_OLD "256:000000 256:010000 256:000200 256:000003"
#define READ_AS_NEW "256:00000001 256:00000002 256:00000003"

static int saving_setup(void **state)
{
    fixture_setup(state);
    ((struct fixture *)*state)->settings.remembers = true;
    return 0;
}

#define SAVING_TEST(name) cmocka_unit_test_setup_teardown(name, saving_setup, fixture_teardown)

static void save_and_restart(struct fixture *f)
{
    struct saved_state_change change;
    struct buffer file = {0};
    assert_true(ingest_next_change(f->ingest, &change, &file));
    restart(f);
    assert_true(ingest_restore(f->ingest, buffer_bytes(&file), SECONDS(10), f->now));
    buffer_free(&file);
    buffer_clear(&f->records);
}

static void receive_v9(struct fixture *f, uint16_t count, const char *sets)
{
    struct buffer message = {0};
    f->header.version = VERSION_NETFLOW9;
    f->header.sequence++;
    put_message(&message, f->header, hex(sets));
    store_u16(message.data + 2, count);
    ingest_datagram(f->ingest, &f->from, buffer_bytes(&message), f->now);
    buffer_free(&message);
}

static void the_next_sequence_number_shows_a_longer_record(void **state)
{
    struct fixture *f = *state;
    receive_numbered(f, 100, "0002" OLD_FIELDS);
    save_and_restart(f);
    receive_numbered(f, 100, DATA);
    receive_numbered(f, 103, DATA);
    pass_time(f, SECONDS(10));
    assert_records(f, "");
    receive_numbered(f, 106, "0002" NEW_FIELDS);
    assert_records(f, READ_AS_NEW " " READ_AS_NEW);
}

static void the_message_with_the_new_template_shows_a_shorter_record(void **state)
{
    struct fixture *f = *state;
    receive_numbered(f, 100, "0002" NEW_FIELDS);
    save_and_restart(f);
    receive_numbered(f, 100, DATA);
    receive_numbered(f, 104, "0002" OLD_FIELDS);
    assert_records(f, READ_AS_OLD);
}

static void good_flows_wait_only_for_the_next_message(void **state)
{
    /* The steps are those of a correct count, a fixed number, a count of messages, softflowd, and a loss. */
    static const uint32_t steps[] = {4, 0, 1, 2, 12};
    struct fixture *f = *state;
    for (size_t i = 0; i < COUNT_OF(steps); i++) {
        restart(f);
        receive_numbered(f, 100, "0002" OLD_FIELDS);
        save_and_restart(f);
        receive_numbered(f, 100, DATA);
        receive_numbered(f, 100 + steps[i], "0100(00000a 00000b)");
        assert_records(f, READ_AS_OLD " 256:00000a 256:00000b");
    }
}

static void good_flows_wait_a_second_at_most_and_only_once(void **state)
{
    struct fixture *f = *state;
    receive_numbered(f, 100, "0002" NEW_FIELDS);
    save_and_restart(f);
    receive_numbered(f, 100, DATA);
    pass_time(f, SECONDS(1));
    assert_records(f, READ_AS_NEW);
    receive_numbered(f, 103, DATA);
    assert_records(f, READ_AS_NEW);
}

static void a_stop_delivers_the_flows_that_wait(void **state)
{
    struct fixture *f = *state;
    receive_numbered(f, 100, "0002" NEW_FIELDS);
    save_and_restart(f);
    receive_numbered(f, 100, DATA);
    ingest_finish(f->ingest);
    assert_records(f, READ_AS_NEW);
}

static void a_template_is_checked_even_if_its_data_comes_later(void **state)
{
    struct fixture *f = *state;
    receive(f, TEMPLATE_257 "0002(0100 0001 0001 0008)");
    save_and_restart(f);
    receive(f, "0101(00000009)");
    receive_numbered(f, 1, DATA "0101(00000009)");
    assert_records(f, "257:00000009 257:00000009");
    receive_numbered(f, 5, "0002" NEW_FIELDS);
    assert_records(f, READ_AS_NEW);
}

static void the_v9_count_decides_at_once(void **state)
{
    struct fixture *f = *state;
    receive_v9(f, 1, "0000" OLD_FIELDS);
    save_and_restart(f);
    receive_v9(f, 3, DATA);
    assert_records(f, "");
    receive_v9(f, 1, "0000" NEW_FIELDS);
    assert_records(f, READ_AS_NEW);

    save_and_restart(f);
    receive_v9(f, 3, DATA);
    assert_records(f, READ_AS_NEW);
}

static void an_exporter_that_counted_wrongly_before_keeps_its_templates(void **state)
{
    struct fixture *f = *state;
    receive_v9(f, 4, "0000" NEW_FIELDS "0100(00000001)");
    save_and_restart(f);
    receive_v9(f, 4, DATA);
    assert_records(f, READ_AS_NEW);
}

static void templates_saved_without_a_zone_go_to_the_first_link(void **state)
{
    struct fixture *f = *state;
    struct saved_state_change change;
    struct buffer file = {0};
    assert_true(ip_parse("fe80::1", &f->from.address));
    receive(f, TEMPLATE_256);
    save_and_restart(f);
    ip_set_zone(&f->from.address, 3);
    receive(f, "0100(00000001)");
    ip_set_zone(&f->from.address, 4);
    receive(f, "0100(00000002)");
    assert_records(f, "256:00000001");
    assert_true(ingest_next_change(f->ingest, &change, &file) && change.gone);
    assert_string_equal(change.name.text, "fe80::1_50000_v10_0");
    assert_true(ingest_next_change(f->ingest, &change, &file) && !change.gone);
    assert_string_equal(change.name.text, "fe80::1%3_50000_v10_0");
    buffer_free(&file);
}

static void a_domain_id_saved_without_a_zone_goes_to_the_first_link(void **state)
{
    (void)state;
    struct registry *registry = registry_new(UINT32_MAX, false);
    struct ip_address address;
    assert_true(ip_parse("fe80::1", &address));
    struct id_request request = id_request_of(&(struct origin){address, address, 1, 1}, NULL);
    assert_true(registry_reclaim(registry, &request, 77));
    ip_set_zone(&address, 3);
    request = id_request_of(&(struct origin){address, address, 1, 1}, NULL);
    assert_int_equal(registry_acquire(registry, &request), 77);
    registry_release(registry, 77);
    registry_release(registry, 77);
    registry_free(registry);
}

TEST_MAIN(SAVING_TEST(the_next_sequence_number_shows_a_longer_record),
          SAVING_TEST(the_message_with_the_new_template_shows_a_shorter_record),
          SAVING_TEST(good_flows_wait_only_for_the_next_message),
          SAVING_TEST(good_flows_wait_a_second_at_most_and_only_once),
          SAVING_TEST(a_stop_delivers_the_flows_that_wait),
          SAVING_TEST(a_template_is_checked_even_if_its_data_comes_later),
          SAVING_TEST(the_v9_count_decides_at_once),
          SAVING_TEST(an_exporter_that_counted_wrongly_before_keeps_its_templates),
          SAVING_TEST(templates_saved_without_a_zone_go_to_the_first_link),
          cmocka_unit_test(a_domain_id_saved_without_a_zone_goes_to_the_first_link))
