/* Tests a whole output through the rig: when it flushes, retries, fails over and refreshes, and how it
 * reuses Template IDs. */
#include "rig.h"

#include "weir/wire/protocol/netflow9_export.h"

#include <stdio.h>

static void a_partly_filled_message_leaves_within_50_ms(void **state)
{
    struct rig *rig = *state;
    rig_start(rig, 1, false);
    exporter_defines(rig, 256, "1/4");
    for (uint32_t i = 0; i < 100; i++) {
        exporter_counts(rig, 256, i, 1);
        rig_wait(rig, 10);
        assert_true(rig->links[0].flows.len / 4 + 4 > i);
    }
    assert_true(ingest_counters(rig->links[0].collector)->messages < 60);
}

static void the_pause_between_attempts_doubles_up_to_its_maximum(void **state)
{
    struct rig *rig = *state;
    struct fake_link *link = &rig->links[0];
    link->reachable = false;
    rig_start(rig, 1, true);
    static const int pauses[] = {1, 2, 4, 8, 16, 32, 60, 60};
    for (size_t i = 0; i < COUNT_OF(pauses); i++) {
        rig_wait(rig, SECONDS(pauses[i]));
        assert_int_equal(link->attempts, i + 2);
        assert_int_equal(link->last_attempt, rig->now.mono);
    }
    link->reachable = true;
    rig_wait(rig, SECONDS(70));
    rig_break(rig, 0);
    rig_wait(rig, SECONDS(1));
    assert_int_equal(link->last_attempt, rig->now.mono);
}

static void failback_needs_thirty_unbroken_seconds(void **state)
{
    struct rig *rig = *state;
    rig_start(rig, 2, true);
    exporter_defines(rig, 256, "1/4");
    for (uint32_t flap = 0; flap < 3; flap++) {
        rig_break(rig, 0);
        rig_wait(rig, SECONDS(30));
        exporter_counts(rig, 256, flap, 1);
        rig_wait(rig, 50);
    }
    rig_wait(rig, SECONDS(1));
    exporter_counts(rig, 256, 3, 1);
    rig_wait(rig, 50);
    assert_counted(&rig->links[1], 0, 3);
    assert_counted(&rig->links[0], 3, 1);
    assert_int_equal(rig->links[1].attempts, 1);
}

static void what_a_silent_collector_never_acknowledged_is_resent(void **state)
{
    struct rig *rig = *state;
    rig_start(rig, 2, true);
    exporter_defines(rig, 256, "1/4");
    exporter_counts(rig, 256, 0, 1000);
    rig_wait(rig, SECONDS(100));
    rig->links[0].frozen = true;
    exporter_counts(rig, 256, 1000, 1000);
    rig_wait(rig, 9900);
    assert_counted(&rig->links[1], 0, 0);
    rig_wait(rig, 400);
    assert_counted(&rig->links[0], 0, 1000);
    assert_counted(&rig->links[1], 1000, 1000);
    assert_int_equal(output_collector_report(rig->output, &rig->links[1].link).counters.resent[KIND_FLOW],
                     1000);
}

static void records_in_flight_are_not_evicted_and_fill_half_the_queue(void **state)
{
    struct rig *rig = *state;
    struct fake_link *link = &rig->links[0];
    rig->output_settings.queue_memory = 65536;
    link->frozen = link->answering = true;
    rig_start(rig, 1, true);
    exporter_defines(rig, 256, "1/4");
    for (uint32_t i = 0; i < 1000; i++) {
        exporter_counts(rig, 256, i * 100, 100);
        rig_wait(rig, 30);
    }
    assert_int_equal(link->attempts, 1);
    link->frozen = false;
    rig_break(rig, 0);
    rig_wait(rig, SECONDS(2));
    size_t arrived = link->flows.len / 4, oldest = 0;
    while (load_u32(link->flows.data + 4 * oldest) == oldest)
        oldest++;
    assert_in_range(oldest * 4, 20000, 32768);
    assert_in_range(arrived * 4, 50000, 65536);
    assert_int_equal(load_u32(link->flows.data + 4 * oldest), 100000 - (arrived - oldest));
}

/* Redefines template 256, sends one record and waits. Returns the Template ID that the collector saw. */
static uint16_t id_after_redefinition(struct rig *rig, const char *fields, mono_ms wait)
{
    exporter_defines(rig, 256, fields);
    exporter_counts(rig, 256, 0, 1);
    rig_wait(rig, wait);
    return rig->links[0].last_template;
}

static void over_udp_an_id_rests_for_three_refresh_intervals(void **state)
{
    struct rig *rig = *state;
    rig_start(rig, 1, false);
    assert_int_equal(id_after_redefinition(rig, "1/4", 50), 256);
    assert_int_not_equal(id_after_redefinition(rig, "2/4", SECONDS(179)), 256);
    assert_int_not_equal(id_after_redefinition(rig, "3/4", SECONDS(5)), 256);
    assert_int_equal(id_after_redefinition(rig, "10/4", 50), 256);
}

static void a_queued_record_outlives_its_exporter(void **state)
{
    struct rig *rig = *state;
    rig->links[0].reachable = false;
    rig_start(rig, 1, true);
    exporter_defines(rig, 256, "1/4");
    exporter_counts(rig, 256, 0, 5);
    rig_wait(rig, SECONDS(20000));
    rig->links[0].reachable = true;
    rig_wait(rig, SECONDS(61));
    assert_counted(&rig->links[0], 0, 5);
}

static void a_backlog_drains_over_udp_at_a_pace(void **state)
{
    struct rig *rig = *state;
    rig->links[0].reachable = false;
    rig_start(rig, 1, false);
    exporter_defines(rig, 256, "1/4");
    for (uint32_t i = 0; i < 100; i++)
        exporter_counts(rig, 256, i * 10000, 10000);
    rig->links[0].reachable = true;
    rig_wait(rig, 1200);
    assert_in_range(rig->links[0].flows.len, 100000, 600000);
    rig_wait(rig, SECONDS(2));
    assert_counted(&rig->links[0], 0, 1000000);
}

static void under_random_faults_every_record_arrives_once(void **state)
{
    struct rig *rig = *state;
    uint64_t seed = 0;
    uint32_t sent = 0;
    rig->output_settings.failback = SECONDS(2);
    rig->output_settings.retry_max = SECONDS(2);
    rig_start(rig, 2, true);
    for (int round = 0; round < 5000; round++) {
        size_t link = random_below(&seed, 2);
        uint32_t count = (uint32_t)random_below(&seed, 500);
        rig->header.domain = (uint32_t)random_below(&seed, 4);
        exporter_defines(rig, 256, random_below(&seed, 9) ? "1/4" : "2/4");
        exporter_counts(rig, 256, sent, count);
        sent += count;
        rig->links[link].frozen |= !random_below(&seed, 100);
        if (rig->links[link].open && !random_below(&seed, 40)) {
            rig_break(rig, link);
            rig->links[link].frozen = false;
        }
        rig_wait(rig, (mono_ms)random_below(&seed, 200));
    }
    for (size_t link = 0; link < 2; link++) {
        rig_break(rig, link);
        rig->links[link].frozen = false;
    }
    rig_wait(rig, SECONDS(10));
    uint8_t *seen = test_calloc(sent, 1);
    for (const struct fake_link *link = rig->links; link < rig->links + 2; link++)
        for (size_t at = 0; at < link->flows.len; at += 4)
            assert_int_equal(seen[load_u32(link->flows.data + at)]++, 0);
    assert_null(memchr(seen, 0, sent));
    test_free(seen);
}

static void exporter_states_rate(struct rig *rig, uint32_t rate)
{
    struct buffer sets = {0};
    uint8_t record[8] = {0};
    store_u32(record + 4, rate);
    exporter_defines(rig, 257, "144/4 | 34/4");
    put_set(&sets, 257, (struct bytes){record, sizeof record});
    exporter_sends(rig, buffer_bytes(&sets));
    buffer_free(&sets);
}

/* Asserts that the flows numbered from `change` up arrived under the rate 5000, and the others under 100. */
static void assert_rates(const struct fake_link *link, uint32_t change)
{
    assert_int_equal(link->rate, 5000);
    for (size_t at = 0; at < link->flows.len; at += 4)
        assert_int_equal(load_u32(link->rates.data + at),
                         load_u32(link->flows.data + at) < change ? 100 : 5000);
}

static void a_refresh_never_brings_an_old_rate_back(void **state)
{
    struct rig *rig = *state;
    rig->output_settings.refresh_messages = 2;
    rig_start(rig, 1, false);
    exporter_defines(rig, 256, "1/4");
    exporter_states_rate(rig, 100);
    rig_wait(rig, 50);
    exporter_states_rate(rig, 5000);
    exporter_counts(rig, 256, 0, 5000);
    rig_wait(rig, 50);
    assert_rates(&rig->links[0], 0);
}

static void a_resent_rate_is_followed_by_the_newer_one_that_was_dropped(void **state)
{
    struct rig *rig = *state;
    rig->output_settings.queue_memory = 65536;
    rig->links[0].frozen = true;
    rig_start(rig, 2, true);
    exporter_defines(rig, 256, "1/4");
    for (uint32_t i = 0; i < 500; i++) {
        if (i == 0 || i == 200)
            exporter_states_rate(rig, i ? 5000 : 100);
        exporter_counts(rig, 256, i * 100, 100);
        rig_wait(rig, 10);
    }
    rig_wait(rig, SECONDS(10));
    assert_int_equal(output_counters(rig->output)->dropped[DROP_QUEUE_FULL][KIND_OPTIONS], 1);
    assert_rates(&rig->links[1], 20000);
}

static void large_refreshes_do_not_hold_up_data(void **state)
{
    struct rig *rig = *state;
    rig->output_settings.refresh_interval = 100;
    rig_start(rig, 1, false);
    for (rig->header.domain = 1; rig->header.domain < 40; rig->header.domain++) {
        exporter_defines(rig, 257, "10/4 | 82/996");
        exporter_counts(rig, 257, 0, 10000);
    }
    rig_wait(rig, SECONDS(1));
    exporter_defines(rig, 256, "1/4");
    exporter_counts(rig, 256, 0, 5);
    rig_wait(rig, 50);
    assert_counted(&rig->links[0], 0, 5);
}

static void templates_that_wait_for_the_queue_are_bounded(void **state)
{
    struct rig *rig = *state;
    struct buffer sets = {0};
    rig->links[0].reachable = false;
    rig_start(rig, 1, true);
    for (uint32_t round = 0; round < 300; round++) {
        struct layout *layout = layout_new(10000, 0);
        for (size_t i = 0; i < layout->count; i++)
            layout->fields[i] = (struct field){.element = 1000 + round, .length = 1};
        buffer_clear(&sets);
        put_template(&sets, 256, layout);
        exporter_sends(rig, buffer_bytes(&sets));
        exporter_counts(rig, 256, 0, 2500);
        layout_unref(layout);
    }
    buffer_free(&sets);
    assert_in_range(output_counters(rig->output)->queued[KIND_FLOW], 200, (32 << 20) / 160000);
    assert_true(output_counters(rig->output)->dropped[DROP_NO_ROOM][KIND_FLOW] > 0);
}

static void define_variant(struct rig *rig, uint32_t variant)
{
    char fields[32];
    snprintf(fields, sizeof fields, "%u:1/4", 1000000 + variant); /* weir knows no such enterprise */
    exporter_defines(rig, 256, fields);
}

static void one_connection_outlasts_every_template_id(void **state)
{
    enum { LAYOUTS = 70000 };
    struct rig *rig = *state;
    rig_start(rig, 1, true);
    for (uint32_t n = 0; n < LAYOUTS; n++) {
        define_variant(rig, n);
        exporter_counts(rig, 256, n, 1);
        if (n % 100 == 99)
            rig_wait(rig, 100);
    }
    assert_counted(&rig->links[0], 0, LAYOUTS);
    assert_int_equal(rig->links[0].attempts, 1);
}

static void without_a_free_template_id_records_are_counted_until_one_has_rested(void **state)
{
    enum { IDS = 65535 - 256, LAYOUTS = IDS + 20 };
    struct rig *rig = *state;
    rig->collector.templates = 65536;
    rig_start(rig, 1, false);
    for (uint32_t n = 0; n < LAYOUTS; n++) {
        define_variant(rig, n);
        exporter_counts(rig, 256, n, 1);
        if (n % 100 == 99)
            rig_wait(rig, 10);
    }
    rig_wait(rig, SECONDS(190));
    size_t dropped = output_counters(rig->output)->dropped[DROP_NO_ROOM][KIND_FLOW];
    assert_in_range(dropped, 20, 22);
    exporter_counts(rig, 256, (uint32_t)(LAYOUTS - dropped), 1);
    rig_wait(rig, 50);
    assert_counted(&rig->links[0], 0, (uint32_t)(LAYOUTS - dropped + 1));
}

static void sequence_numbers_wrap_on_both_sides(void **state)
{
    struct rig *rig = *state;
    rig->output_settings.unique_domains = false;
    rig_start(rig, 1, true);
    rig->header.sequence = UINT32_MAX - 15;
    exporter_defines(rig, 256, "1/4");
    exporter_counts(rig, 256, 0, 10);
    rig_wait(rig, 50);

    /* Dropped records advance the Sequence Number too, so two large drops bring it close to its end. */
    const struct session *session = LIST_FIRST_ITEM(ingest_sessions(rig->ingest), struct session, node);
    struct origin origin = {session->peer.endpoint.address, session->peer.endpoint.address, 0, 0};
    struct out_domain *domain = out_domain_acquire(rig->output, &origin);
    const uint32_t step = INT32_MAX - 20;
    for (uint32_t n = 1; n <= 10; n++) {
        if (n <= 2)
            output_refuse(rig->output, domain, KIND_FLOW, DROP_NO_ROOM, step, rig->now.mono);
        rig->header.sequence += 10;
        exporter_counts(rig, 256, 10 * n, 10);
        rig_wait(rig, SECONDS(2));
    }
    out_domain_release(domain);
    ingest_tick(rig->links[0].collector, rig->now.mono);
    assert_counted(&rig->links[0], 0, 110);
    assert_int_equal(ingest_counters(rig->ingest)->lost_upstream, 0);
    assert_int_equal(ingest_counters(rig->links[0].collector)->lost_upstream, 2ULL * step);
}

static void a_collector_that_keeps_hanging_waits_ever_longer(void **state)
{
    struct rig *rig = *state;
    rig->links[0].frozen = rig->links[0].answering = true;
    rig_start(rig, 2, true);
    exporter_defines(rig, 256, "1/4");
    for (uint32_t second = 0; second < 1800; second++) {
        exporter_counts(rig, 256, second, 1);
        rig_wait(rig, SECONDS(1));
    }
    assert_counted(&rig->links[1], 0, 1800);
    assert_int_equal(rig->links[0].attempts, 4);
}

static void a_v9_uptime_leaves_room_for_old_flows_and_never_wraps(void **state)
{
    (void)state;
    for (uint64_t seconds = 1700000000; seconds < 1700000000 + 120 * 86400; seconds += 997) {
        assert_in_range(netflow9_uptime(seconds), 10 * 86400000U, UINT32_MAX - 3600000);
        assert_true(netflow9_uptime(seconds + 1) == netflow9_uptime(seconds) + 1000 ||
                    netflow9_uptime(seconds + 1) == 10 * 86400000U);
    }
}

/* Sets the wall clock and sends a new template. Returns the Export Time, in seconds, of the message that
 * brought it to the collector. */
static uint64_t export_time_at(struct rig *rig, uint16_t new_template, int64_t seconds)
{
    rig->now.wall_ms = seconds * 1000;
    exporter_defines(rig, new_template, "1/4");
    exporter_counts(rig, new_template, 0, 1);
    rig_wait(rig, 50);
    const struct in_domain *domain = LIST_FIRST_ITEM(&rig->links[0].session->domains, struct in_domain, node);
    return in_domain_template(domain, new_template)->defined_in.export_ms / 1000;
}

static void export_time_waits_for_a_clock_that_was_set_back(void **state)
{
    struct rig *rig = *state;
    rig_start(rig, 1, true);
    assert_int_equal(export_time_at(rig, 256, 5000), 5000);
    assert_int_equal(export_time_at(rig, 257, 4400), 5000);
    assert_int_equal(export_time_at(rig, 258, 5001), 5001);
    assert_int_equal(export_time_at(rig, 259, 4400), 4400);
    assert_int_equal(export_time_at(rig, 260, (1LL << 32) + 7), 7);
}

static void v9_templates_are_refreshed_on_a_stream_too(void **state)
{
    struct rig *rig = *state;
    rig->output_settings.format = FORMAT_NETFLOW9;
    rig_start(rig, 1, true);
    exporter_defines(rig, 256, "1/4");
    exporter_counts(rig, 256, 0, 1);
    rig_wait(rig, SECONDS(1));
    const struct ingest_counters *seen = ingest_counters(rig->links[0].collector);
    uint64_t before = seen->messages;
    rig_wait(rig, SECONDS(180));
    assert_int_equal(seen->messages, before + 3);
    assert_counted(&rig->links[0], 0, 1);
}

static void a_fixed_retry_of_a_minute_is_never_undercut(void **state)
{
    struct rig *rig = *state;
    struct fake_link *link = &rig->links[0];
    rig->output_settings.retry_first = SECONDS(60);
    rig_start(rig, 1, true);
    link->reachable = false;
    rig_break(rig, 0);
    for (size_t attempts = 1; attempts < 4; attempts++) {
        rig_wait(rig, SECONDS(60) - 1);
        assert_int_equal(link->attempts, attempts);
        rig_wait(rig, 1);
        assert_int_equal(link->attempts, attempts + 1);
    }
}

TEST_MAIN(RIG_TEST(export_time_waits_for_a_clock_that_was_set_back),
          RIG_TEST(v9_templates_are_refreshed_on_a_stream_too),
          RIG_TEST(a_fixed_retry_of_a_minute_is_never_undercut),
          TEST(a_v9_uptime_leaves_room_for_old_flows_and_never_wraps),
          RIG_TEST(a_refresh_never_brings_an_old_rate_back),
          RIG_TEST(a_resent_rate_is_followed_by_the_newer_one_that_was_dropped),
          RIG_TEST(large_refreshes_do_not_hold_up_data),
          RIG_TEST(templates_that_wait_for_the_queue_are_bounded),
          RIG_TEST(one_connection_outlasts_every_template_id),
          RIG_TEST(without_a_free_template_id_records_are_counted_until_one_has_rested),
          RIG_TEST(sequence_numbers_wrap_on_both_sides),
          RIG_TEST(a_collector_that_keeps_hanging_waits_ever_longer),
          RIG_TEST(a_partly_filled_message_leaves_within_50_ms),
          RIG_TEST(the_pause_between_attempts_doubles_up_to_its_maximum),
          RIG_TEST(failback_needs_thirty_unbroken_seconds),
          RIG_TEST(what_a_silent_collector_never_acknowledged_is_resent),
          RIG_TEST(records_in_flight_are_not_evicted_and_fill_half_the_queue),
          RIG_TEST(over_udp_an_id_rests_for_three_refresh_intervals),
          RIG_TEST(a_queued_record_outlives_its_exporter), RIG_TEST(a_backlog_drains_over_udp_at_a_pace),
          RIG_TEST(under_random_faults_every_record_arrives_once))
