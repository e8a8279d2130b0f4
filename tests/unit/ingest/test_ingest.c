/* Tests the lifetimes of templates and held data, reboots and sequence numbers. The rig moves the clock, so
 * hours take no time. */
#include "rig.h"

static void data_is_held_for_thirty_minutes_and_no_longer(void **state)
{
    struct rig *rig = *state;
    rig_start(rig, 1, true);
    exporter_counts(rig, 256, 0, 3);
    rig_wait(rig, SECONDS(60));
    exporter_counts(rig, 256, 3, 3);
    rig_wait(rig, SECONDS(1790));
    exporter_defines(rig, 256, "1/4");
    rig_wait(rig, 50);
    assert_counted(&rig->links[0], 3, 3);
    assert_int_equal(undecoded(rig, UNDECODED_NO_TEMPLATE), 1);
}

static void held_data_is_bounded_and_the_newest_stays(void **state)
{
    struct rig *rig = *state;
    rig_start(rig, 1, true);
    for (uint32_t i = 0; i < 400; i++)
        exporter_counts(rig, 256, i * 16000, 16000);
    exporter_defines(rig, 256, "1/4");
    rig_wait(rig, 50);
    uint32_t dropped = (uint32_t)undecoded(rig, UNDECODED_HOLD_FULL);
    assert_in_range(400 - dropped, 250, (16 << 20) / 64000);
    assert_counted(&rig->links[0], dropped * 16000, (400 - dropped) * 16000);
}

static void use_keeps_a_template_alive_and_silence_ends_it(void **state)
{
    struct rig *rig = *state;
    rig_start(rig, 1, true);
    exporter_defines(rig, 256, "1/4");
    for (uint32_t i = 0; i < 3; i++) {
        rig_wait(rig, SECONDS(5399));
        exporter_counts(rig, 256, i, 1);
    }
    rig_wait(rig, SECONDS(5400));
    exporter_counts(rig, 256, 3, 1);
    rig_wait(rig, 50);
    assert_counted(&rig->links[0], 0, 3);
}

static void a_template_on_a_reliable_transport_never_expires(void **state)
{
    struct rig *rig = *state;
    rig->listener.reliable = true;
    rig_start(rig, 1, true);
    exporter_defines(rig, 256, "1/4");
    rig_wait(rig, SECONDS(20000));
    exporter_counts(rig, 256, 0, 1);
    rig_wait(rig, 50);
    assert_counted(&rig->links[0], 0, 1);
}

/* Sets the header of the exporter's next NetFlow v9 packet. */
static void v9_header(struct rig *rig, uint64_t seconds_later, uint32_t uptime, uint32_t sequence)
{
    rig->header.version = VERSION_NETFLOW9;
    rig->header.export_ms += seconds_later * 1000;
    rig->header.uptime = uptime;
    rig->header.sequence = sequence;
}

static void after_a_reboot_data_waits_for_the_new_layout(void **state)
{
    struct rig *rig = *state;
    rig_start(rig, 1, true);
    v9_header(rig, 0, 9000000, 5000);
    exporter_defines(rig, 256, "1/8");
    exporter_counts(rig, 257, 666, 1);
    v9_header(rig, 60, 2000, 0);
    exporter_counts(rig, 256, 0, 3);
    rig_wait(rig, 50);
    assert_counted(&rig->links[0], 0, 0);
    v9_header(rig, 1, 3000, 1);
    exporter_defines(rig, 256, "1/4");
    exporter_defines(rig, 257, "1/4");
    rig_wait(rig, 50);
    assert_counted(&rig->links[0], 0, 3);
    assert_int_equal(undecoded(rig, UNDECODED_REBOOTED), 1);
}

static void a_wrap_a_clock_step_and_a_sequence_restart_are_no_reboot(void **state)
{
    struct rig *rig = *state;
    rig_start(rig, 1, true);
    v9_header(rig, 0, UINT32_MAX - 10000, 5000);
    exporter_defines(rig, 256, "1/4");
    v9_header(rig, 1, UINT32_MAX - 9000, 0);
    exporter_counts(rig, 256, 0, 1);
    v9_header(rig, 59, 50000, 7);
    exporter_counts(rig, 256, 1, 1);
    v9_header(rig, 86400, 51000, 8);
    exporter_counts(rig, 256, 2, 1);
    rig_wait(rig, 50);
    assert_counted(&rig->links[0], 0, 3);
}

/* Returns how many records count as lost after these messages. */
static uint32_t loss_in(const uint32_t (*messages)[2], size_t count)
{
    struct sequence sequence = {0};
    uint32_t lost = 0;
    for (size_t i = 0; i < count; i++)
        lost += sequence_observe(&sequence,
                                 (struct sequence_step){messages[i][0], messages[i][1], messages[i][1], true},
                                 (mono_ms)i);
    return lost + sequence_settle(&sequence, MONO_NEVER);
}

/* Each message is {sequence number, records}. */
#define LOSS(...) loss_in((const uint32_t[][2]){__VA_ARGS__}, COUNT_OF(((const uint32_t[][2]){__VA_ARGS__})))

static void only_missing_records_count_as_lost(void **state)
{
    (void)state;
    assert_int_equal(LOSS({500, 3}, {503, 0}, {503, 9}, {512, 1}), 0);
    assert_int_equal(LOSS({0, 3}, {10, 3}, {13, 3}, {20, 1}), 11);
    assert_int_equal(LOSS({UINT32_MAX - 1, 3}, {1, 3}, {6, 3}), 2);       /* across the wrap */
    assert_int_equal(LOSS({0, 3}, {6, 3}, {3, 3}, {9, 3}), 0);            /* reordered */
    assert_int_equal(LOSS({0, 3}, {3, 3}, {6, 3}, {3, 3}, {9, 3}), 0);    /* duplicated */
    assert_int_equal(LOSS({900, 3}, {0, 3}, {3, 3}, {6, 3}, {12, 3}), 3); /* restarted */
    assert_int_equal(LOSS({900, 3}, {0, 3}, {6, 3}), 3);
    assert_int_equal(LOSS({27, 3}, {3, 3}, {6, 3}, {30, 3}), 0);               /* several late ones */
    assert_int_equal(LOSS({0, 1}, {2, 1}, {4, 1}, {1, 1}, {3, 1}, {5, 1}), 0); /* two gaps at once */
    assert_int_equal(LOSS({0, 3}, {0, 3}, {0, 3}), 0);                         /* stuck */
    assert_int_equal(LOSS({2, 2}, {9, 7}, {10, 1}, {25, 5}), 10);              /* counts its own flows */
}

TEST_MAIN(RIG_TEST(data_is_held_for_thirty_minutes_and_no_longer),
          RIG_TEST(held_data_is_bounded_and_the_newest_stays),
          RIG_TEST(use_keeps_a_template_alive_and_silence_ends_it),
          RIG_TEST(a_template_on_a_reliable_transport_never_expires),
          RIG_TEST(after_a_reboot_data_waits_for_the_new_layout),
          RIG_TEST(a_wrap_a_clock_step_and_a_sequence_restart_are_no_reboot),
          TEST(only_missing_records_count_as_lost))
