/* Tests the templates and options that an ingest saves, so that it can decode at once after a restart. */
#include "fixture.h"

/* The content of the state file that was written last. */
static struct buffer file;

static int saving_setup(void **state)
{
    fixture_setup(state);
    struct fixture *f = *state;
    f->settings.remembers = f->settings.keeps_options = true;
    buffer_free(&file);
    return 0;
}

#define SAVING_TEST(name) cmocka_unit_test_setup_teardown(name, saving_setup, fixture_teardown)

/* Takes the next change into `file`, and returns whether there was one. */
static bool save(struct fixture *f)
{
    struct saved_state_change change;
    buffer_clear(&file);
    return ingest_next_change(f->ingest, &change, &file);
}

static void save_and_restart(struct fixture *f, mono_ms age)
{
    assert_true(save(f));
    restart(f);
    assert_true(ingest_restore(f->ingest, buffer_bytes(&file), age, f->now));
}

static void after_a_restart_the_latest_options_come_before_the_first_flow(void **state)
{
    struct fixture *f = *state;
    receive_numbered(f, 0, TEMPLATE_256 OPTIONS_TEMPLATE_258 "0102(0001 000a 0001 0064)");
    assert_records(f, "258:0001000a 258:00010064");
    save_and_restart(f, SECONDS(10));
    assert_records(f, "");
    receive_numbered(f, 900, "0100(00000001)");
    assert_records(f, "derived 258:00010064 256:00000001");
    pass_time(f, SECONDS(1));
    assert_int_equal(counters(f)->lost_upstream, 0);
}

static void only_new_content_makes_a_change(void **state)
{
    struct fixture *f = *state;
    receive_numbered(f, 100, TEMPLATE_256 OPTIONS_TEMPLATE_258 "0102(0001 000a)");
    assert_true(save(f));
    receive_numbered(f, 101, TEMPLATE_256 "0102(0001 000a) 0100(00000001)");
    assert_false(save(f));
    receive_numbered(f, 103, "0102(0001 0064)");
    assert_true(save(f));
    receive_numbered(f, 104, TEMPLATE_257);
    assert_true(save(f));
    assert_records(f, "258:0001000a 258:0001000a 256:00000001 258:00010064");
}

static void a_file_is_named_after_its_domain_and_goes_with_it(void **state)
{
    struct fixture *f = *state;
    struct saved_state_change change;
    f->header.domain = 7;
    receive(f, TEMPLATE_256);
    assert_true(ingest_next_change(f->ingest, &change, &file));
    assert_string_equal(change.name.text, "192.0.2.1_50000_v10_7");
    assert_false(change.gone);

    pass_time(f, f->settings.template_lifetime);
    assert_true(ingest_next_change(f->ingest, &change, &file));
    assert_string_equal(change.name.text, "192.0.2.1_50000_v10_7");
    assert_true(change.gone);
    assert_false(save(f));
}

static void the_age_of_a_file_counts_against_the_template_lifetime(void **state)
{
    struct fixture *f = *state;
    receive(f, TEMPLATE_256);
    save_and_restart(f, f->settings.template_lifetime - 1);
    assert_int_equal(counters(f)->sessions, 1);
    pass_time(f, 1);
    assert_int_equal(counters(f)->sessions, 0);
    assert_false(ingest_restore(f->ingest, buffer_bytes(&file), f->settings.template_lifetime, f->now));
}

static void a_file_that_is_cut_or_changed_at_any_byte_is_refused(void **state)
{
    struct fixture *f = *state;
    receive(f, TEMPLATE_256);
    assert_true(save(f));
    restart(f);
    for (size_t at = 0; at < file.len; at++) {
        assert_false(ingest_restore(f->ingest, (struct bytes){file.data, at}, 0, f->now));
        file.data[at] ^= 1;
        assert_false(ingest_restore(f->ingest, buffer_bytes(&file), 0, f->now));
        file.data[at] ^= 1;
    }
    assert_int_equal(counters(f)->sessions, 0);
    assert_true(ingest_restore(f->ingest, buffer_bytes(&file), 0, f->now));
}

static void a_lower_ipfix_sequence_number_ends_the_restored_templates(void **state)
{
    struct fixture *f = *state;
    receive_numbered(f, 5000, TEMPLATE_256);
    save_and_restart(f, SECONDS(10));
    receive_numbered(f, 3, "0100(00000001)");
    assert_records(f, "");
    assert_int_equal(counters(f)->held_sets, 1);
}

static void a_sequence_number_that_wrapped_keeps_the_restored_templates(void **state)
{
    struct fixture *f = *state;
    receive_numbered(f, UINT32_MAX - 5, TEMPLATE_256);
    save_and_restart(f, SECONDS(10));
    receive_numbered(f, 3, "0100(00000001)");
    assert_records(f, "256:00000001");
}

static void data_that_does_not_fit_ends_the_restored_templates(void **state)
{
    struct fixture *f = *state;
    receive(f, "0002(0100 0001 0001 0008)");
    save_and_restart(f, SECONDS(10));
    receive(f, "0100(00000001 00000002 00000003)");
    assert_records(f, "");
    receive(f, TEMPLATE_256);
    assert_records(f, "256:00000001 256:00000002 256:00000003");
}

static void a_v9_reboot_while_weir_was_down_ends_the_restored_templates(void **state)
{
    struct fixture *f = *state;
    f->header.version = VERSION_NETFLOW9;
    f->header.uptime = 9000000;
    receive_numbered(f, 7, V9_TEMPLATE_256);
    save_and_restart(f, SECONDS(60));
    f->header.export_ms += 60000;
    f->header.uptime = 2000;
    receive_numbered(f, 50, "0100(00000001)");
    assert_records(f, "");
    assert_int_equal(counters(f)->held_sets, 1);
}

TEST_MAIN(SAVING_TEST(after_a_restart_the_latest_options_come_before_the_first_flow),
          SAVING_TEST(only_new_content_makes_a_change),
          SAVING_TEST(a_file_is_named_after_its_domain_and_goes_with_it),
          SAVING_TEST(the_age_of_a_file_counts_against_the_template_lifetime),
          SAVING_TEST(a_file_that_is_cut_or_changed_at_any_byte_is_refused),
          SAVING_TEST(a_lower_ipfix_sequence_number_ends_the_restored_templates),
          SAVING_TEST(a_sequence_number_that_wrapped_keeps_the_restored_templates),
          SAVING_TEST(data_that_does_not_fit_ends_the_restored_templates),
          SAVING_TEST(a_v9_reboot_while_weir_was_down_ends_the_restored_templates))
